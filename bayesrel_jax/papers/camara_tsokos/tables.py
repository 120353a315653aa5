"""The tables of Camara and Tsokos."""

import dataclasses
import functools
from typing import Any

import equinox as eqx
import numpy as np
from scipy import optimize

import bayesrel_jax as br
from bayesrel_jax import designs, estimators, losses, priors
from bayesrel_jax.papers import figures
from bayesrel_jax.papers.camara_tsokos import printed
from bayesrel_jax.papers.cells import Computed, Printed, Sheet
from bayesrel_jax.papers.session import Session, measured

_LOSSES = dict(
    zip(
        printed.LOSSES,
        (losses.SquaredError(), losses.HigginsTsokos(1, 1), losses.Harris(), losses.Logarithmic()),
        strict=True,
    )
)
_UNITS, _SAMPLES = 30, 7  # in Table 1; the first is that of the paper's other examples
_REPLICATES = 1000  # the paper has one
_POINTS = 48  # of the Gauss-Legendre rule for an IMSE, which is then good to 1e-10


@dataclasses.dataclass(frozen=True)
class _Example:
    """One sample, and three earlier estimates of a scale that is truly 1.

    Attributes:
        scale: The name of the model's unknown parameter.
        span: The times between which the squared error of a curve is not negligible.
        direct: The table of direct estimates, at whose times curves are fitted.
    """

    model: Any
    scale: str
    times: tuple[float, ...]
    earlier: tuple[float, ...]
    span: tuple[float, float]
    direct: Printed

    @functools.cached_property
    def posterior(self) -> Any:
        method = br.CamaraTsokos(self.earlier)
        return br.posterior(self.model, br.Lifetimes(self.times), method=method)

    @property
    def grid(self) -> np.ndarray:
        return np.array(list(self.direct.rows), float)

    def curve(self, scale: float, t: np.ndarray) -> np.ndarray:
        return np.asarray(self.model.at(**{self.scale: scale}).reliability(t))

    def estimated(self, loss: str) -> float:
        """The estimate of the scale."""
        return float(self.posterior.estimate(self.scale, _LOSSES[loss]).value)

    def direct_estimates(self, loss: str) -> np.ndarray:
        return np.asarray(self.posterior.reliability(self.grid, _LOSSES[loss]).value)

    def fitted(self, loss: str) -> float:
        """The scale whose curve lies nearest to the direct estimates."""
        direct = self.direct_estimates(loss)
        if not np.isfinite(direct).all():
            return np.nan

        def gaps(scales: np.ndarray) -> np.ndarray:
            return self.curve(scales[0], self.grid) - direct

        return optimize.least_squares(gaps, [1.0]).x[0]

    def imse(self, scale: float) -> float:
        if not np.isfinite(scale):
            return np.nan
        nodes, weights = np.polynomial.legendre.leggauss(_POINTS)
        t, half = np.interp(nodes, (-1, 1), self.span), (self.span[1] - self.span[0]) / 2
        return half * weights @ (self.curve(scale, t) - self.curve(1.0, t)) ** 2


def _weibull() -> _Example:
    prior = priors.LogNormal(mu=0.34, sigma=0.115)
    return _Example(
        br.WeibullTheta.with_priors(shape=2.0, theta=prior, location=1.0),
        "theta",
        printed.WEIBULL_SAMPLE,
        (1.1408084120, 1.0091278197, 0.9991267092),
        (1.0, 7.0),
        printed.TABLE_3,
    )


def _gamma() -> _Example:
    return _Example(
        br.Gamma.with_priors(shape=1.0, scale=priors.LogNormal(mu=0.0137, sigma=0.1054)),
        "scale",
        printed.GAMMA_SAMPLE,
        (1.009127916, 1.140808468, 0.9991268436),
        (0.0, 25.0),
        printed.TABLE_6,
    )


class _FirstSamples(estimators.Estimator):
    """The first sample's likelihood, on the means of the first `m`; with no `m`, plain Bayes."""

    model: Any
    m: int | None = eqx.field(static=True)

    def fit(self, data: br.Lifetimes) -> br.Posterior:
        samples = data.times.reshape(_SAMPLES, _UNITS)
        first = br.Lifetimes(samples[0])
        if self.m is None:
            return br.posterior(self.model, first)
        return br.posterior(self.model, first, method=br.CamaraTsokos(samples[: self.m].mean(1)))

    def estimate(self, fit: br.Posterior, target: Any) -> br.Estimate:
        return fit.estimate(target)


def _table_1(session: Session) -> Sheet:
    def study(case: tuple[float, float, float]) -> br.Study:
        scale, mu, sigma = case
        # A gamma distribution of shape 1 is exponential.
        model = br.Exponential.with_priors(scale=priors.LogNormal(mu, sigma))
        approximations = {f"m = {m}": _FirstSamples(model, m) for m in range(1, _SAMPLES + 1)}
        return br.Study(
            truth=br.Exponential(scale=scale),
            design=designs.Complete(_SAMPLES * _UNITS),
            targets=["scale"],
            estimators={"Bayes": _FirstSamples(model, None), **approximations},
        )

    result = session.run(br.Study.grid(study, case=printed.CASES), _REPLICATES)
    missing = (
        "The paper prints one run, without its samples or their size. The computed value is the "
        "mean over runs with 30 units a sample, the size in its other examples."
    )
    return printed.TABLE_1.against(
        lambda name, case: dataclasses.replace(
            measured(result.select(case=case)[name, "scale"], "mean", 1), missing=missing
        )
    )


def _scales(table: Printed, example: _Example, *, fitted: bool, **options: Any) -> Sheet:
    scales = {loss: (example.fitted if fitted else example.estimated)(loss) for loss in _LOSSES}
    imses = {loss: example.imse(scale) for loss, scale in scales.items()}
    ratios = {loss: imse / imses["squared error"] for loss, imse in imses.items()}
    values = {"scale": scales, "IMSE": imses, "efficiency": ratios}
    inferred = ("that the curves are fitted by least squares",) if fitted else ()
    return table.against(
        lambda row, loss: Computed(float(values[row][loss]), inferred=inferred), **options
    )


def _direct(example: _Example, **options: Any) -> Sheet:
    found = {loss: example.direct_estimates(loss) for loss in _LOSSES}
    found["true"] = example.curve(1.0, example.grid)
    rows = list(example.direct.rows)
    sheet = example.direct.against(
        lambda t, column: Computed(float(found[column][rows.index(t)])), **options
    )
    return figures.plotted(sheet, "The direct estimates of reliability.", "Reliability")


_OTHER_SAMPLE = (
    "The printed sample's unbiased estimate, 1.0497, is none of the three that the paper lists, so "
    "it may not be the sample that was used. The scales differ by up to about 0.005, and the "
    "curves by 0.001."
)
_OTHER_IMSES = "The printed IMSEs do not follow from the printed curves: they repeat Table 5's."
_COPIED = "This column repeats the Weibull example's values, which rest on another prior."
_SLIGHTLY_OFF = (
    "The printed scale is 0.003 above the one that the printed sample gives, and the column "
    "follows from it. The cause is unknown."
)
_GAMMA_CAUSES = {"squared error": _SLIGHTLY_OFF, "true": "A misprint for 0.0498."}
_MENDED = "The sample's first column is mended from a faulty scan; its mean is then as listed."


def _table_2(session: Session) -> Sheet:
    causes = {"scale": _OTHER_SAMPLE}
    return _scales(printed.TABLE_2, _weibull(), fitted=False, causes=causes, cause=_OTHER_IMSES)


def _table_4(session: Session) -> Sheet:
    causes = {
        "scale": _OTHER_SAMPLE,
        "IMSE": "The printed IMSE does not follow from the printed curve, which gives 0.00168.",
        "efficiency": "The paper gives all four losses one curve; its Table 3 has four.",
    }
    return _scales(printed.TABLE_4, _weibull(), fitted=True, causes=causes)


def _gamma_options() -> dict[str, Any]:
    return {"causes": _GAMMA_CAUSES, "cause": _COPIED, "notes": [_MENDED]}


TABLES = {
    "1": _table_1,
    "2": _table_2,
    "3": lambda _: _direct(_weibull(), cause=_OTHER_SAMPLE),
    "4": _table_4,
    "5": lambda _: _scales(printed.TABLE_5, _gamma(), fitted=False, **_gamma_options()),
    "6": lambda _: _direct(_gamma(), **_gamma_options()),
    "7": lambda _: _scales(printed.TABLE_7, _gamma(), fitted=True, **_gamma_options()),
}
