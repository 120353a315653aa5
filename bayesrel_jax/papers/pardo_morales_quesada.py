"""Pardo, Morales and Quesada: ten exponential lifetimes, and two extended process priors."""

import functools
from typing import Any, Literal

import numpy as np

import bayesrel_jax as br
from bayesrel_jax.papers import figures
from bayesrel_jax.papers.cells import Computed, Printed, Sheet
from bayesrel_jax.papers.session import Session, rounding_error

_COLUMNS = ("at t", "just before t", "prior guess", "true")

# fmt: off
TABLE_1 = Printed("t", _COLUMNS, """
    0.08214  0.95009  0.99673  0.99327  0.92114
    0.14735  0.87028  0.93411  0.97882  0.86299
    0.38806  0.74492  0.82353  0.86020  0.67837
    0.48242  0.64970  0.73122  0.79237  0.61729
    0.51346  0.56234  0.64528  0.76825  0.59842
    0.53135  0.47562  0.55972  0.75402  0.58781
    0.64331  0.37438  0.46012  0.66110  0.52555
    0.70336  0.27989  0.36691  0.60974  0.49492
    0.80295  0.18014  0.26870  0.52480  0.44801
    3.35460  0.05938  0.06033  0.00001  0.03492
""")

TABLE_2 = Printed("t", _COLUMNS, """
    0.08214  0.93590  0.99712  0.99327  0.92114
    0.14735  0.85770  0.91230  0.97882  0.86299
    0.38806  0.72864  0.79840  0.86020  0.67837
    0.48242  0.63080  0.70840  0.79237  0.61729
    0.51346  0.54643  0.62526  0.76825  0.59842
    0.53135  0.48415  0.54328  0.75402  0.58781
    0.64331  0.36408  0.44515  0.66110  0.52555
    0.70336  0.27319  0.35485  0.60974  0.49492
    0.80295  0.17692  0.25925  0.52480  0.44801
    3.35460  0.04421  0.07308  0.00001  0.03492
""")
# fmt: on

# The rows' names are the sample, to five decimals.
_TIMES, _UNIT = np.array(list(TABLE_1.rows), float), 1e-5

_LAST = (
    "With no survivor left, the paper's sum has eleven terms of alternating sign. The printed "
    "value is ten times the exact one, or more. The cause is unknown."
)
_MISPRINT = "A misprint of one digit."
_SLIGHT = "The gap is 0.00006 or less, perhaps from the rounding of an alternating sum."


def _mean(t: Any) -> Any:
    return 2 * t


def _variance(t: Any) -> Any:
    return 4 * t


def _table(
    table: Printed, kind: Literal["gamma", "simple"], causes: dict[Any, str], session: Session
) -> Sheet:
    process = br.ExtendedProcess.from_moments(mean=_mean, variance=_variance, kind=kind)

    def columns(times: np.ndarray) -> np.ndarray:
        post: Any = br.posterior(process, br.Lifetimes(times))
        estimates = [post.reliability(times, left=left).value for left in (False, True)]
        return np.array([*estimates, np.exp(-(times**2)), np.exp(-times)])

    values, errors = columns(_TIMES), rounding_error(columns, _TIMES, _UNIT)

    def compute(t: str, column: str) -> Computed:
        place = _COLUMNS.index(column), list(table.rows).index(t)
        return Computed(float(values[place]), paper_error=float(errors[place]))

    def curves(t: np.ndarray) -> dict[str, Any]:
        estimate = br.posterior(process, br.Lifetimes(_TIMES)).reliability(t).value
        return {"estimate": estimate, "prior guess": np.exp(-(t**2)), "truth": np.exp(-t)}

    caption = f"The estimate under the extended {kind} process. It drops at each failure."
    drawn = figures.curves(caption, ("t", "Reliability"), np.linspace(0.005, 4, 400), curves)
    return table.against(compute, causes=causes, cause=_SLIGHT, figures=[drawn])


_CAUSES = {("3.35460", "at t"): _LAST, "prior guess": _MISPRINT}
_MISPRINTS = {(t, "at t"): _MISPRINT for t in ("0.38806", "0.48242", "0.53135")}

TABLES = {
    "1": functools.partial(_table, TABLE_1, "gamma", _CAUSES),
    "2": functools.partial(_table, TABLE_2, "simple", _CAUSES | _MISPRINTS),
}
