"""Chapter 2: the reliability of a Weibull distribution whose θ has a prior."""

import dataclasses
import functools
import itertools
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

import bayesrel_jax as br
from bayesrel_jax import designs, estimators, losses, priors
from bayesrel_jax.designs.padded import FirstUnits
from bayesrel_jax.papers import figures
from bayesrel_jax.papers.cells import Computed, Printed, Sheet
from bayesrel_jax.papers.molinares import printed
from bayesrel_jax.papers.session import Session, measured, shared

_TIMES = (0.4, 1.2, 2.0, 2.8, 3.6)
_LOSSES = {
    "Higgins-Tsokos": losses.HigginsTsokos(f1=1, f2=1),
    "squared error": losses.SquaredError(),
}
_PRIORS = {
    "general uniform": priors.GeneralUniform(low=5, high=50, power=2),
    "exponential": priors.Exponential(scale=30),
    "inverse gamma": priors.InverseGamma(shape=3, scale=10),
    "Jeffreys": priors.Jeffreys(),
}
_TERMS = 18  # of the series for exp R: the next is below 1e-17
_REPLICATES = 2000  # the thesis has one sample a table

_THETA, _THETA_INFERRED = 27.03, "the true θ = 27.03, from the printed true reliabilities"
# With shape 1, a posterior depends on the sample only through its size and its total.
_TOTAL, _TOTAL_INFERRED = 237.4878, "the sample's total, 237.4878, from the printed estimates"
# Beyond 20 times θ, the squared error of any estimate from 100 units is below 1e-10.
_HORIZON = 20 * _THETA

_MISPRINT = "A likely misprint: the column's other values fit θ = 27.03, and this one does not."
_NEAR_ONE = (
    "No sample from the stated model gives an estimate so near 1. The cause is unknown; the thesis "
    "itself notes that these results are poor."
)
_READ_TOGETHER = (
    "A column comes from one sample, and its last estimate needs a Σ t^shape of over 30 times its "
    "mean. So a cell that lies within its wide tolerance is no more plausible than the others."
)
# Tables 2.2 and 2.5 share a sample, as do 2.3 and 2.6.
_NOTES = {
    2: ["The estimate at t = 2.8 is a likely misprint: Table 2.5 has 0.9206."],
    3: ["The estimate at t = 1.2 is a likely misprint: Table 2.6 has 0.9593."],
}
_NO_RATIO = (
    "The thesis prints the ratio for one unpublished sample. The computed value is the ratio of "
    "the two means over samples."
)


def _truth(shape: float, t: str) -> Computed:
    value = br.WeibullTheta(shape=shape, theta=_THETA).reliability(float(t))
    return Computed(float(value), inferred=(_THETA_INFERRED,))


def _estimate(prior: str, loss: str, times: Any) -> np.ndarray:
    model = br.WeibullTheta.with_priors(shape=1.0, theta=_PRIORS[prior])
    post = br.posterior(model, br.Lifetimes([_TOTAL / 10] * 10))
    return np.asarray(post.reliability(times, _LOSSES[loss]).value)


def _first_sample(table: Printed, columns: dict[str, tuple[str, str]], **options: Any) -> Sheet:
    found = {column: _estimate(*choice, _TIMES) for column, choice in columns.items()}

    def compute(t: str, column: str) -> Computed:
        if column == "true":
            return _truth(1.0, t)
        return Computed(float(found[column][_TIMES.index(float(t))]), inferred=(_TOTAL_INFERRED,))

    return table.against(compute, **options)


def _table_2_1(session: Session) -> Sheet:
    def curves(t: np.ndarray) -> dict[str, Any]:
        truth = br.WeibullTheta(shape=1.0, theta=_THETA).reliability(t)
        return {"truth": truth} | {name: _estimate(name, "Higgins-Tsokos", t) for name in _PRIORS}

    caption = "After Figure 2.2: the estimates of Table 2.1, over a longer time."
    return _first_sample(
        printed.TABLE_2_1,
        {name: (name, "Higgins-Tsokos") for name in _PRIORS},
        causes={
            "true": _MISPRINT,
            "general uniform": "The thesis's series (2.2.1.3) leaves out a factor that depends on "
            "t, and its column follows from that series.",
            "exponential": "This column does not follow from the sample that gives the last two. "
            "The cause is unknown.",
            ("2.8", "Jeffreys"): "A misprint for 0.889394: Table 2.4 has 0.8894.",
        },
        figures=[figures.curves(caption, ("t", "Reliability"), np.linspace(0.5, 100, 40), curves)],
    )


def _table_2_4(session: Session) -> Sheet:
    columns = {"squared error": ("Jeffreys", "squared error")}
    return _first_sample(printed.TABLE_2_4, columns, causes={"true": _MISPRINT})


class HigginsTsokosSeries(estimators.Estimator):
    """The thesis's series (2.2.4.5), for f1 = f2 = 1: E exp(±R) = Σ (±1)^k E R^k / k!.

    Under a Jeffreys prior each moment has a closed form, so a study needs no quadrature.
    """

    model: Any

    def fit(self, data: br.Lifetimes) -> br.Posterior:
        return br.posterior(self.model, data)

    def estimate(self, fit: br.Posterior, target: Any) -> Any:
        def moment(k: Any) -> Any:
            return fit.estimate(target, losses.GeneralEntropy(q=-k)).value ** k

        orders = np.arange(1.0, _TERMS + 1)
        weights, moments = 1 / np.cumprod(orders), jax.vmap(moment)(orders)
        up, down = (jnp.log1p((sign**orders * weights) @ moments) for sign in (1, -1))
        return (up - down) / 2


def _study(shape: float, n: int, curve: Any) -> br.Study:
    model = br.WeibullTheta.with_priors(shape=shape, theta=priors.Jeffreys())
    return br.Study(
        truth=br.WeibullTheta(shape=shape, theta=_THETA),
        design=FirstUnits.of(designs.Complete(n), rows=100),
        targets={"reliability": curve},
        estimators={
            "Higgins-Tsokos": HigginsTsokosSeries(model),
            "squared error": estimators.Bayes(model),
        },
        scenario={"shape": shape, "n": n},
    )


def _one_sample(computed: Computed) -> Computed:
    return dataclasses.replace(computed, one_sample=True).inferring(_THETA_INFERRED)


@shared
def _samples(session: Session, shape: float, n: int) -> "br.StudyResult":
    return session.run(_study(shape, n, br.Curve("reliability", _TIMES)), _REPLICATES)


def _unpublished(number: int, shape: float, n: int, session: Session) -> Sheet:
    def compute(t: str, column: str) -> Computed:
        if column == "true":
            return _truth(shape, t)
        row = _samples(session, shape, n)[column, "reliability"]
        return _one_sample(measured(row, "mean", 1, _TIMES.index(float(t))))

    table: Printed = getattr(printed, f"TABLE_2_{number}")
    notes = _NOTES.get(number, []) if shape == 1 else [_READ_TOGETHER]
    return table.against(compute, causes={"true": _MISPRINT}, cause=_NEAR_ONE, notes=notes)


def _table_2_16(session: Session) -> Sheet:
    curve = br.CurveOver("reliability", 0, _HORIZON)
    result = session.run(_study(1.0, 100, curve), _REPLICATES)

    def compute(_: str, column: str) -> Computed:
        if column == "ratio":
            first, second = _LOSSES
            found = result.compare(first, second, "reliability", "imse")
            return Computed(
                float(found.ratio),
                float(found.ratio_mcse),
                replicates=result.replicates,
                failed=result.replicates - int(found.replicates),
                missing=_NO_RATIO,
            )
        row = result[column.removeprefix("IMSE, "), "reliability"]
        return _one_sample(measured(row, "imse", 1))

    return printed.TABLE_2_16.against(compute)


TABLES = {
    "2.1": _table_2_1,
    "2.4": _table_2_4,
    "2.16": _table_2_16,
    **{
        f"2.{number}": functools.partial(_unpublished, number, *case)
        for number, case in {
            2: (1, 50),
            3: (1, 100),
            5: (1, 50),
            6: (1, 100),
            **dict(enumerate(itertools.product((2, 4, 6), (10, 50, 100)), 7)),
        }.items()
    },
}
