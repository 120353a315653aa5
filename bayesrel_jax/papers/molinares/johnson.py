"""Chapters 5 and 6: the scale of a Johnson S_B distribution, under a Nakagami prior."""

import dataclasses
import functools
import math
import operator
from collections.abc import Sequence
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
from bayesrel_jax.papers.session import Session, measured, of_means, shared

_KNOWN = {"gamma": 0.048, "delta": 0.76, "location": 0.0}
_SCALE, _CENTRAL_SCALE = 86.0315, 85.6
_PRIOR = priors.Nakagami(m=3738.4, omega=7327.85)
_PRIOR_INFERRED = (
    "the Nakagami prior, with mean 85.6 and deviation 0.70, chosen to match the Bayes columns"
)
_LONGEST_LIFE = 90.0  # six deviations of the prior above its mean
_POINTS = 181  # of the trapezoid rule, which suits a curve that is flat at both ends

_WHEELER = (
    "The thesis does not say which sample quantiles and regression it uses, nor what it does with "
    "the samples on which the estimator is undefined. Here those are counted and left out, and "
    "the line goes through five quantiles. Nearly undefined samples give wild estimates at small n."
)
_NO_MEAN = (
    "The thesis appears to average each sample's ratio. That has no finite mean, since a "
    "denominator can be as near 0 as any, so the average depends on the unpublished samples. The "
    "computed value is the ratio of the two means."
)
_LOSS = '"Bayes" is the estimate under squared error.'
_UNEVEN = (
    "The Bayes estimator is told the other three parameters, and a prior that is centred within "
    "0.5 of the truth. Wheeler's estimator is told nothing."
)


def _truth(fixed: Any, key: Any) -> br.JohnsonSB:
    """The scale `fixed`, or a draw from the prior if that is NaN: both then share a kernel."""
    return br.JohnsonSB(**_KNOWN, scale=jnp.where(jnp.isnan(fixed), _PRIOR.sample(key), fixed))


@shared
def _samples(session: Session, scale: float | None, n: int, replicates: int) -> "br.StudyResult":
    model = br.JohnsonSB.with_priors(**_KNOWN, scale=_PRIOR)
    study = br.Study(
        truth=jax.tree_util.Partial(_truth, math.nan if scale is None else scale),
        design=FirstUnits.of(designs.Complete(n), rows=500),
        targets=["scale"],
        estimators={
            "Wheeler": estimators.Wheeler(probability=0.99),
            "Bayes": estimators.Bayes(model),
            "Higgins-Tsokos": estimators.Bayes(model, losses.HigginsTsokos(f1=1, f2=1)),
        },
        scenario={"scale": scale, "n": n},
    )
    return session.run(study, replicates, keep=True)


@jax.jit
def _survival(scales: Any, t: Any) -> Any:
    return jax.vmap(lambda scale: br.JohnsonSB(**_KNOWN, scale=scale).reliability(t))(scales)


def _efficiency(result: "br.StudyResult") -> Computed:
    """The IMSE of the survival curve at the squared-error estimate, over that at the other."""
    t, errors = np.linspace(0, _LONGEST_LIFE, _POINTS), []
    for name in ("Bayes", "Higgins-Tsokos"):
        found = result.estimates(name, "scale")
        gaps = np.asarray(_survival(found.value, t)) - np.asarray(_survival(found.truth, t))
        errors.append(np.trapezoid(gaps**2, t))
    return dataclasses.replace(of_means(operator.truediv, errors, 1000), missing=_NO_MEAN)


def _sheet(
    session: Session,
    table: Printed,
    scale: float | None,
    replicates: int = 1000,
    notes: Sequence[str] = (),
    **options: Any,
) -> Sheet:
    def compute(n: str, column: str) -> Computed:
        result, name = _samples(session, scale, int(n), replicates), column.removeprefix("MSE, ")
        if column == "ratio":
            found = _efficiency(result)
        else:
            found = measured(result[name, "scale"], "mean" if name == column else "mse", replicates)
        if name == "Wheeler":
            return dataclasses.replace(found, missing=_WHEELER)
        return found.inferring(_PRIOR_INFERRED)

    return table.against(compute, notes=[_LOSS, *notes], **options)


def _table_5_2(session: Session) -> Sheet:
    def at_mean_estimates(curve: str, t: np.ndarray) -> dict[str, Any]:
        result = _samples(session, _SCALE, 40, 1000)
        scales = {name: result[name, "scale"].mean for name in ("Bayes", "Wheeler")}
        return {
            name: getattr(br.JohnsonSB(**_KNOWN, scale=scale), curve)(t)
            for name, scale in {"truth": _SCALE, **scales}.items()
            if math.isfinite(scale)
        }

    drawn = [
        figures.curves(
            f"Figure {number}: {label.lower()} at the mean estimates of the scale, for n = 40.",
            ("t", label),
            np.linspace(0.5, 80, 160),
            functools.partial(at_mean_estimates, curve),
        )
        for number, label, curve in (
            ("5.4", "Survival", "reliability"),
            ("5.8", "Hazard", "hazard"),
        )
    ]
    sheet = _sheet(session, printed.TABLE_5_2, _SCALE, notes=[_UNEVEN], figures=drawn)
    means, errors = printed.TABLE_5_2.columns[:2], printed.TABLE_5_2.columns[2:]
    caption = "Figure 5.1: estimates of the scale against n. Wheeler's can leave the frame."
    sheet = figures.plotted(
        sheet, caption, "Mean of the scale", means, log="x", truth=_SCALE, limits=(79, 88)
    )
    caption = "Figures 5.2 and 5.3: their MSE against n."
    return figures.plotted(sheet, caption, "MSE of the scale", errors, log="xy")


TABLES = {
    "5.2": _table_5_2,
    "5.3": lambda session: _sheet(session, printed.TABLE_5_3, None, 5000, notes=[_UNEVEN]),
    "6.1": lambda session: _sheet(session, printed.TABLE_6_1, None),
    "6.2": lambda session: _sheet(session, printed.TABLE_6_2, None),
    "6.3": lambda session: _sheet(session, printed.TABLE_6_3, _CENTRAL_SCALE),
    "6.4": lambda session: _sheet(session, printed.TABLE_6_4, _CENTRAL_SCALE),
}
