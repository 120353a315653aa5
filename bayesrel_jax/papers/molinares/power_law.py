"""Chapters 3 and 4: the power law process under squared error."""

import dataclasses

import numpy as np

import bayesrel_jax as br
from bayesrel_jax import losses
from bayesrel_jax.papers import crow, power_law
from bayesrel_jax.papers.cells import Computed, Printed, Sheet
from bayesrel_jax.papers.figures import curves, plotted
from bayesrel_jax.papers.molinares import printed
from bayesrel_jax.papers.power_law import BETA, NOT_TOLD, THETA, TOLD
from bayesrel_jax.papers.session import Session

_PAPER = power_law.Experiments(
    loss=losses.SquaredError(),
    groups=[("Bayes", "MLE", TOLD), (NOT_TOLD,), ("Jeffreys", "inverse gamma")],
    sizes=(20, 40, 50, 60, 70, 80, 100, 120, 140, 160, 180, 200),
    # The thesis has 500 in chapter 3. In chapter 4 its text says 500, and its captions 1,000.
    fixed_replicates=5000,
    drawn_replicates=500_000,
    drawn_target="beta",
    drawn_values=1000,
)
_ADDED_TO_THETA = [NOT_TOLD, f"MSE, {NOT_TOLD}"]

_ONE_EXPERIMENT = (
    "Tables 3.3 and 4.3 describe one experiment, yet differ from each other by a factor near 1.8. "
    "Alenezi and Tsokos's Table 2 repeats it under a like loss, and is close to the computed "
    "values. The cause is unknown: the thesis drew only 1,000 values of β, from a Burr whose "
    "parameters it omits."
)
_OTHER_BURR = (
    "The printed estimates are pulled less far down than under the refitted Burr prior, with which "
    "Alenezi and Tsokos's Table 9 agrees. The cause is unknown; the thesis may have had another "
    "Burr, whose parameters it does not print."
)
_OTHER_INVERSE_GAMMA = (
    "The thesis does not print its inverse gamma prior, which may not be the fitted one."
)


def _drawn_mses(session: Session, table: Printed, added: list[str], *notes: str) -> Sheet:
    return table.against(
        lambda theta, name: _PAPER.drawn_mse(session, name, float(theta), 500_000),
        cause=_ONE_EXPERIMENT,
        added=added,
        notes=[power_law.UNEVEN, *notes, power_law.HEAVY_TAIL],
    )


def _fixed(
    session: Session, column: str, parameter: str, replicates: int, n: int, theta: float = THETA
) -> Computed:
    scenario = _PAPER.fixed(session, power_law.estimator_of(column), n, theta)
    return power_law.summary(scenario, column, parameter, replicates)


def _by_size(
    session: Session, table: Printed, target: str, replicates: int, added: list[str], *notes: str
) -> Sheet:
    causes = {"Bayes": _OTHER_BURR, "inverse gamma": _OTHER_INVERSE_GAMMA}
    return table.against(
        lambda n, column: _fixed(session, column, target, replicates, int(n)),
        causes={prefix + name: why for name, why in causes.items() for prefix in ("", "MSE, ")},
        added=added,
        notes=notes,
    )


def _table_3_2(session: Session) -> Sheet:
    estimates = br.running_mles(br.Events(crow.TIMES))
    sheet = printed.TABLE_3_2.against(lambda k, _: Computed(float(estimates[int(k) - 2])))
    return plotted(sheet, "The running MLEs, from which the priors come.", "MLE of β")


def _table_3_3(session: Session) -> Sheet:
    return _drawn_mses(
        session, printed.TABLE_3_3, [TOLD], "molinares-4.3 adds the case where neither is told θ."
    )


def _table_3_4(session: Session) -> Sheet:
    sheet = _by_size(session, printed.TABLE_3_4, "beta", 500, [TOLD, NOT_TOLD], power_law.UNEVEN)
    return plotted(sheet, "Figure 3.1: estimates of β against n.", "Mean of β", truth=BETA)


def _table_3_5(session: Session) -> Sheet:
    return _by_size(session, printed.TABLE_3_5, "theta", 500, [])


def _table_3_6(session: Session) -> Sheet:
    sheet = _by_size(session, printed.TABLE_3_6, "theta", 500, _ADDED_TO_THETA, power_law.CIRCULAR)
    means = ["Bayes", "MLE", NOT_TOLD]
    errors = [f"MSE, {name}" for name in means]
    sheet = plotted(sheet, "Figure 3.2: the MSE of θ against n.", "MSE of θ", errors, log="y")
    return plotted(sheet, "Figure 3.3: estimates of θ against n.", "Mean of θ", means, truth=THETA)


def _table_3_7(session: Session) -> Sheet:
    return printed.TABLE_3_7.against(
        lambda theta, column: _fixed(session, column, "theta", 500, 160, float(theta)),
        cause=_OTHER_BURR,
        added=_ADDED_TO_THETA,
        notes=[power_law.CIRCULAR],
    )


def _table_3_8(session: Session) -> Sheet:
    intensities = power_law.Intensities(session, _PAPER, 500)

    def compute(name: str, column: str) -> Computed:
        if column in ("coefficient", "exponent"):
            return intensities.part(name, column)
        return intensities.efficiency("Bayes β, adjusted θ", name)

    return printed.TABLE_3_8.against(
        compute,
        cause=_OTHER_BURR,
        notes=[
            "The last column is the integrated squared error of the intensity with the adjusted θ, "
            "over that of the row's intensity."
        ],
        figures=[intensities.figure("3.5")],
    )


def _crow(session: Session) -> Sheet:
    values, figures = power_law.crow_estimates(_PAPER.loss)
    return printed.CROW.against(
        lambda name, _: values[name],
        cause="The printed Bayes β lies below the MLE, though the prior's mean lies above it, and "
        "the other values follow from that β. Alenezi and Tsokos print 0.501199. The cause is "
        "unknown.",
        figures=figures,
    )


def _table_4_2(session: Session) -> Sheet:
    sheet = _by_size(session, printed.TABLE_4_2, "beta", 1000, [TOLD, NOT_TOLD], power_law.UNEVEN)
    names = [*printed.TABLE_4_2.columns, TOLD, NOT_TOLD]

    def errors(sizes: np.ndarray) -> dict[str, list[float]]:
        return {
            name: [_fixed(session, f"MSE, {name}", "beta", 1000, int(n)).value for n in sizes]
            for name in names
        }

    caption = "Figures 4.1 and 4.2: the MSE of β against n."
    drawn = curves(caption, ("n", "MSE of β"), np.array(_PAPER.sizes[1:-1]), errors, log="y")
    sheet = dataclasses.replace(sheet, figures=[drawn])
    return plotted(sheet, "Figure 4.3: estimates of β against n.", "Mean of β", truth=BETA)


def _table_4_3(session: Session) -> Sheet:
    return _drawn_mses(session, printed.TABLE_4_3, [TOLD, NOT_TOLD])


def _table_4_4(session: Session) -> Sheet:
    sheet = _by_size(session, printed.TABLE_4_4, "theta", 1000, _ADDED_TO_THETA, power_law.CIRCULAR)
    errors = [*printed.TABLE_4_4.columns[4:], _ADDED_TO_THETA[1]]
    caption = "Figures 4.4 and 4.5: the MSE of θ against n."
    return plotted(sheet, caption, "MSE of θ", errors, log="y")


TABLES = {
    "3.2": _table_3_2,
    "3.3": _table_3_3,
    "3.4": _table_3_4,
    "3.5": _table_3_5,
    "3.6": _table_3_6,
    "3.7": _table_3_7,
    "3.8": _table_3_8,
    "crow": _crow,
    "4.2": _table_4_2,
    "4.3": _table_4_3,
    "4.4": _table_4_4,
}
