"""The tables of Alenezi and Tsokos. "Bayes" is their main estimator, with the Burr prior."""

import dataclasses

from bayesrel_jax import losses
from bayesrel_jax.papers import power_law
from bayesrel_jax.papers.alenezi_tsokos import printed
from bayesrel_jax.papers.cells import Computed, Printed, Sheet
from bayesrel_jax.papers.figures import plotted
from bayesrel_jax.papers.power_law import BETA, KERNELS, NOT_TOLD, THETA, TOLD
from bayesrel_jax.papers.session import Session

_PAPER = power_law.Experiments(
    loss=losses.HigginsTsokos(f1=1, f2=1),
    groups=[("Bayes", "MLE", TOLD, NOT_TOLD), ("Jeffreys", "inverse gamma"), KERNELS],
    sizes=(20, 30, 40, 50, 60, 70, 80, 100, 120, 140, 160),
    # The captions of Tables 10 and 12 say 1,000, but the text gives one experiment for 9 to 12.
    fixed_replicates=10_000,
    drawn_replicates=100_000,
    drawn_target=power_law.both,
    drawn_values=200,
)
_LOSS_INFERRED = "f1 = f2 = 1 in the loss"

_NO_INVERSE_GAMMA = (
    "The paper does not print its inverse gamma prior. The computed value has the one fitted to "
    "the running MLEs, which is plainly not the paper's: it pulls β down, and theirs pulls it up."
)
_BANDWIDTHS = (
    "The cause is unknown. The paper does not print its bandwidths, so they may not be those used "
    "here; at large n the posterior is narrow enough to feel the prior's fine shape."
)
_OTHER_RUN = (
    "Tables 3, 4 and 6 come from a run whose mean β lies above that of Table 9 for the same "
    "experiment: 0.6965 and 0.6951 at n = 40. The computed means follow Table 9. The cause is "
    "unknown."
)
_RARE_DRAWS = (
    "A kernel prior has almost no mass above β = 1.25, so the rare draws beyond that make up most "
    "of this MSE. The paper's value depends on whether its own draws, which it omits, held any."
)


def _marked(computed: Computed, name: str) -> Computed:
    if name == "inverse gamma":
        return dataclasses.replace(computed, missing=_NO_INVERSE_GAMMA, inferred=())
    return computed if name in ("MLE", TOLD, "true") else computed.inferring(_LOSS_INFERRED)


def _at_size(session: Session, n: int, name: str, target: str, measure: str) -> Computed:
    column = name if measure == "mean" else f"MSE, {name}"
    scenario = _PAPER.fixed(session, name, n)
    return _marked(power_law.summary(scenario, column, target, _PAPER.fixed_replicates), name)


def _by_size(session: Session, table: Printed, target: str, measure: str, **causes: str) -> Sheet:
    return table.against(
        lambda n, name: _at_size(session, int(n), name, target, measure),
        causes={name: causes.get(name, _BANDWIDTHS) for name in (*KERNELS, *causes)},
        added=[TOLD, NOT_TOLD] if target == "beta" else [NOT_TOLD],
        notes=[power_law.UNEVEN if target == "beta" else power_law.CIRCULAR],
    )


def _drawn_mses(session: Session, table: Printed, replicates: int) -> Sheet:
    def compute(theta: str, name: str) -> Computed:
        found = _marked(_PAPER.drawn_mse(session, name, float(theta), replicates), name)
        return dataclasses.replace(found, missing=_RARE_DRAWS) if name in KERNELS else found

    notes = [power_law.UNEVEN, power_law.HEAVY_TAIL]
    return table.against(compute, added=[TOLD, NOT_TOLD], notes=notes)


def _table_2(session: Session) -> Sheet:
    return _drawn_mses(session, printed.TABLE_2, 100_000)


def _table_3(session: Session) -> Sheet:
    sheet = _by_size(session, printed.TABLE_3, "beta", "mean", Bayes=_OTHER_RUN)
    return plotted(sheet, "Figure 2: estimates of β against n.", "Mean of β", truth=BETA)


def _table_4(session: Session) -> Sheet:
    sheet = _by_size(session, printed.TABLE_4, "theta", "mean", Bayes=_OTHER_RUN)
    return plotted(sheet, "Estimates of θ against n.", "Mean of θ", truth=THETA)


def _table_5(session: Session) -> Sheet:
    def compute(theta: str, column: str) -> Computed:
        name = power_law.estimator_of(column)
        found = _PAPER.drawn_theta(session, column, float(theta))
        return _marked(found, name).inferring("that β is drawn from the Burr, as in Table 2")

    added = [NOT_TOLD, f"MSE, {NOT_TOLD}"]
    return printed.TABLE_5.against(compute, added=added, notes=[power_law.CIRCULAR])


def _table_6(session: Session) -> Sheet:
    targets = {"β": "beta", "θ": "theta"}
    return printed.TABLE_6.against(
        lambda symbol, name: _at_size(session, 40, name, targets[symbol], "mean"),
        causes={"Bayes": _OTHER_RUN},
        added=[NOT_TOLD],
        notes=[power_law.CIRCULAR],
    )


def _intensities(session: Session) -> power_law.Intensities:
    return power_law.Intensities(session, _PAPER, _PAPER.fixed_replicates)


def _table_7(session: Session) -> Sheet:
    intensities = _intensities(session)
    return printed.TABLE_7.against(
        lambda name, part: _marked(intensities.part(name, part), name),
        figures=[intensities.figure("6")],
    )


def _table_8(session: Session) -> Sheet:
    return printed.TABLE_8.against(
        lambda other, name: _marked(_intensities(session).efficiency(name, other), name),
        added=[NOT_TOLD],
        notes=[
            "Each cell is the integrated squared error of the column's intensity over that of the "
            "row's. Both are taken at mean estimates, so this compares biases alone, and is very "
            "sensitive to simulation error in those means."
        ],
    )


def _crow(session: Session) -> Sheet:
    values, figures = power_law.crow_estimates(_PAPER.loss)
    return printed.CROW.against(
        lambda name, _: _marked(values[name], "MLE" if name.startswith("MLE") else "Bayes"),
        cause="The Bayes β is 0.0002 from the printed one, and the other values follow from it. "
        "The paper's Burr parameters or its f1 and f2, none of them printed, may differ a little.",
        figures=figures,
    )


def _table_9(session: Session) -> Sheet:
    sheet = _by_size(session, printed.TABLE_9, "beta", "mean")
    return plotted(sheet, "Figure 9: estimates of β against n.", "Mean of β", truth=BETA)


def _table_10(session: Session) -> Sheet:
    sheet = _by_size(session, printed.TABLE_10, "beta", "mse")
    return plotted(sheet, "Figures 10 and 11: the MSE of β against n.", "MSE of β", log="y")


def _table_11(session: Session) -> Sheet:
    return _drawn_mses(session, printed.TABLE_11, 2000)


def _table_12(session: Session) -> Sheet:
    sheet = _by_size(session, printed.TABLE_12, "theta", "mse")
    return plotted(sheet, "Figures 13 and 14: the MSE of θ against n.", "MSE of θ", log="y")


TABLES = {
    "2": _table_2,
    "3": _table_3,
    "4": _table_4,
    "5": _table_5,
    "6": _table_6,
    "7": _table_7,
    "8": _table_8,
    "crow": _crow,
    "9": _table_9,
    "10": _table_10,
    "11": _table_11,
    "12": _table_12,
}
