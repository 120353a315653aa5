"""Berger and Sun (1993): twenty lifetimes from two competing Weibull risks."""

import functools
import math
from typing import Any

import jax
import numpy as np

import bayesrel_jax as br
from bayesrel_jax import priors
from bayesrel_jax.papers import figures
from bayesrel_jax.papers.cells import Computed, Printed, Sheet
from bayesrel_jax.papers.session import Session, rounding_error
from bayesrel_jax.report.document import Figure

# fmt: off
TIMES = (
    8.96, 2189.49, 384.42, 1792.82, 2891.43, 844.82, 243.04, 982.33, 1660.83, 88.32,
    1037.78, 406.86, 130.21, 449.15, 129.80, 355.16, 111.81, 392.48, 304.68, 75.98,
)

# The paper prints the prior's covariance and correlation as "0".
TABLE_2 = Printed("", ("prior", "posterior"), """
    mean of θ1       1015.94  1002.60
    mean of θ2       3000.02  2466.85
    deviation of θ1  625.27   439.74
    deviation of θ2  1658.28  887.46
    covariance       0.00     -75823.10
    correlation      0.0000   -0.1943
""")

# The paper prints each number once. It is held against both ways of finding it.
QUANTILES = Printed("", ("by the iteration (19)", "solving (18) exactly"), """
    a1  25.2535   25.2535
    b1  751.9596  751.9596
    a2  2.9893    2.9893
    b2  13709647  13709647
""")

TYPE_2 = Printed("", ("moments held, by (20)",), """
    β1  0.51
    β2  2.02
""")
# fmt: on

_UNIT = 0.01  # of the printed times and moments
_BETA, _THETA = (0.5, 2.0), (750.0, 3000.0)
_PRIOR = priors.PowerInverseGamma(a=[15.0, 1.9], b=[430.0, 10_575_000.0])
_MODEL = br.PolyWeibull.with_priors(beta=_BETA, theta=_PRIOR)
_PRIOR_MOMENTS = (1016.0, 3000.0), (math.sqrt(390_963), math.sqrt(2_749_892))
_ITERATIONS = 50  # of (19), which gains about half a digit in each


def _posterior(times: Any = TIMES) -> Any:
    return br.posterior(_MODEL, br.Lifetimes(times))


def _prior() -> Any:
    """A unit that was withdrawn at once says nothing, so this posterior is the prior."""
    return br.posterior(_MODEL, br.Lifetimes([1e-100], failed=[0]))


def _moments(post: Any) -> np.ndarray:
    mean, matrix = np.asarray(post.estimate("theta").value), np.asarray(post.covariance().value)
    sd = np.sqrt(np.diag(matrix))
    return np.array([*mean, *sd, matrix[0, 1], matrix[0, 1] / sd.prod()])


def _table_2(session: Session) -> Sheet:
    values = {"prior": _moments(_prior()), "posterior": _moments(_posterior())}
    errors = rounding_error(lambda times: _moments(_posterior(times)), TIMES, _UNIT)

    def compute(row: str, column: str) -> Computed:
        place = list(TABLE_2.rows).index(row)
        error = errors[place] if column == "posterior" else 0.0
        return Computed(float(values[column][place]), paper_error=float(error))

    def densities(cause: int, theta: np.ndarray) -> dict[str, Any]:
        both = np.stack([theta, theta], axis=-1)
        return {
            name: np.exp(post.log_marginal_density(both))[:, cause]
            for name, post in (("prior", _prior()), ("posterior", _posterior()))
        }

    def reliabilities(t: np.ndarray) -> dict[str, Any]:
        truth = br.PolyWeibull(beta=_BETA, theta=_THETA).reliability(t)
        return {"predictive": _posterior().reliability(t).value, "truth": truth}

    drawn = [
        figures.curves(
            f"Figure 1: the marginal densities of θ{cause + 1}.",
            (f"θ{cause + 1}", "Density"),
            np.linspace(end / 200, end, 200),
            functools.partial(densities, cause),
        )
        for cause, end in enumerate((3000, 8000))
    ]
    caption, t = "Figure 2: the predictive reliability.", np.linspace(1, 70, 100) ** 2
    drawn.append(figures.curves(caption, ("t", "Reliability"), t, reliabilities))
    return TABLE_2.against(compute, figures=drawn)


def _iterated(moments: np.ndarray) -> np.ndarray:
    """(a1, b1, a2, b2) from two means and two deviations, by the paper's (19) and (20)."""
    found = []
    for mean, sd, beta in zip(moments[:2], moments[2:], _BETA, strict=True):
        spread = 1 + (sd / mean) ** 2
        a = (3 + 1 / (1 - spread ** (-beta / 2))) / (2 * beta)
        for _ in range(_ITERATIONS):
            x = 1 / (a * beta - 1)
            a = 0.5 + (np.log(spread) + 2 / beta * np.log1p(-x)) / np.log1p(-(x**2))
        found += [a, (mean * math.exp(math.lgamma(a) - math.lgamma(a - 1 / beta))) ** beta]
    return np.array(found)


def _solved(moments: np.ndarray) -> np.ndarray:
    matched = priors.PowerInverseGamma.from_moments(moments[:2], moments[2:]).given(_BETA)
    return np.ravel([matched.a, matched.b], order="F")


def _quantiles(session: Session) -> Sheet:
    moments = _moments(_posterior())[:4]
    ways = dict(zip(QUANTILES.columns, (_iterated, _solved), strict=True))
    found = {name: (f(moments), rounding_error(f, moments, _UNIT)) for name, f in ways.items()}

    def compute(row: str, way: str) -> Computed:
        value, error = (float(x[list(QUANTILES.rows).index(row)]) for x in found[way])
        return Computed(value, paper_error=error)

    def quantiles(cause: int, probabilities: np.ndarray) -> dict[str, Any]:
        post = _posterior()
        return {
            "exact": [post.quantile("theta", p).value[cause] for p in probabilities],
            "approximate": [post.approximate_quantile(p).value[cause] for p in probabilities],
        }

    return QUANTILES.against(
        compute,
        causes={
            QUANTILES.columns[1]: "The printed pairs are the fixed points of the iteration (19), "
            "which solves (18) only approximately, as the paper says."
        },
        figures=[
            figures.curves(
                f"Figure 3: the posterior quantiles of θ{cause + 1}.",
                ("Probability", f"θ{cause + 1}"),
                np.linspace(0.02, 0.98, 49),
                functools.partial(quantiles, cause),
            )
            for cause in (0, 1)
        ],
    )


def _type_2(session: Session) -> Sheet:
    held = {
        TYPE_2.columns[0]: priors.PowerInverseGamma.from_moments(*_PRIOR_MOMENTS, approximate=True),
        "moments held exactly": priors.PowerInverseGamma.from_moments(*_PRIOR_MOMENTS),
        "a and b held": _PRIOR,
    }
    lives = br.Lifetimes(TIMES)
    shapes = {
        name: br.type2_mle(br.PolyWeibull.with_priors(beta=_BETA, theta=prior), lives).beta
        for name, prior in held.items()
    }

    def surface(name: str, span: tuple[float, float, float, float], ax: Any) -> None:
        def log_evidence(beta: Any) -> Any:
            model = br.PolyWeibull.with_priors(beta=beta, theta=held[name])
            return br.posterior(model, lives).log_evidence

        x, y = np.meshgrid(np.linspace(*span[:2], 60), np.linspace(*span[2:], 61))
        heights = np.asarray(jax.jit(jax.vmap(log_evidence))(np.c_[x.ravel(), y.ravel()]))
        relative = np.exp(heights - np.nanmax(heights)).reshape(x.shape)
        shades = ax.contourf(x, y, relative, np.linspace(0, 1, 11), cmap="Blues")
        ax.figure.colorbar(shades, label="Evidence, over its greatest")
        ax.plot(*shapes[name], "X", color="tab:orange", label="computed maximum")
        printed = [float(row[TYPE_2.columns[0]]) for row in TYPE_2.rows.values()]
        ax.plot(*printed, "o", color="tab:red", fillstyle="none", label="printed")
        ax.set(xlabel="β1", ylabel="β2")
        ax.legend(fontsize="small")

    spans = {TYPE_2.columns[0]: (0.3, 2.0, 0.3, 2.5), "a and b held": (0.3, 0.8, 1.6, 2.5)}
    return TYPE_2.against(
        lambda row, name: Computed(float(shapes[name][list(TYPE_2.rows).index(row)])),
        cause="The printed estimate is not the maximum under the stated method, which holds the "
        "prior's moments fixed as β moves. It lies near the maximum with a and b held fixed.",
        added=list(held)[1:],
        figures=[
            Figure(
                f"Figure 4: the type-II likelihood of the shapes, with {name}.",
                functools.partial(surface, name, span),
            )
            for name, span in spans.items()
        ],
    )


TABLES = {"2": _table_2, "quantiles": _quantiles, "type2": _type_2}
