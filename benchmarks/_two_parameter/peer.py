"""The study in NumPy: one fixed grid a cell, Newton's method for the MLE, and no check of error.

As a program it takes the family, the design, the counts of cells and replicates, and the way to
the quantiles.
"""

import statistics
import sys

import numpy as np

from benchmarks._two_parameter import plan, quantiles
from benchmarks._two_parameter.formulas import FORMULAS
from benchmarks._two_parameter.plan import Answers, Cell, Samples

QUANTILES = {"weighted": quantiles.weighted, "tabulated": quantiles.tabulated}
_BATCH = 48  # data sets weighed at a time, so that their weights stay in the cache
_STEP = 1e-4  # of the central differences, in the logarithms of the parameters
_MOST_NEWTON_STEPS = 20
_PILOT = 100


def simulate(family: str, cell: Cell, count: int, generator: np.random.Generator) -> Samples:
    """Ordered lifetimes, from exponential spacings."""
    formulas, truth = FORMULAS[family], plan.CASES[family].truth
    removals = np.array(cell.removals if isinstance(cell, plan.Progressive) else [0] * cell.n)
    at_risk = np.cumsum(removals[::-1] + 1)[::-1]
    hazards = np.cumsum(generator.standard_exponential((count, len(at_risk))) / at_risk, axis=1)
    if isinstance(cell, plan.Progressive):
        ones = np.ones_like(hazards)
        return Samples(formulas.age(*truth, hazards), ones, ones * removals)
    end = -np.log1p(-cell.fraction)
    most = (hazards <= end).sum(axis=1).max()
    hazards = np.column_stack([hazards[:, :most], np.full(count, np.inf)])
    failed, removed = (hazards <= end).astype(float), np.zeros_like(hazards)
    removed[:, -1] = cell.n - failed.sum(axis=1)
    return Samples(formulas.age(*truth, np.minimum(hazards, end)), failed, removed)


class Estimator:
    """Everything that the data sets of one cell share: the grid, and the integrands on it."""

    def __init__(self, family: str, cell: Cell, way: str) -> None:
        self.formulas, self.case = FORMULAS[family], plan.CASES[family]
        grid = self._grid(simulate(family, cell, _PILOT, np.random.default_rng(1)))
        self.a, self.b = np.exp(grid.log_a)[None], np.exp(grid.log_b)[None]
        a, b = np.meshgrid(self.a, self.b, indexing="ij")
        rate_a, rate_b = self.case.prior_rates
        self.log_prior = plan.PRIOR_SHAPE * np.log(a * b) - rate_a * a - rate_b * b
        targets = np.stack([a, b, np.exp(-np.exp(grid.log_hazard))]).reshape(3, -1)
        integrands = [targets, np.exp(-plan.LINEX * targets), targets**-plan.ENTROPY]
        self.integrands = np.vstack([np.ones(a.size), *integrands]).T.copy()
        self.ends = QUANTILES[way](grid)

    def __call__(self, data: Samples) -> Answers:
        """Every estimate and interval of each data set."""
        count = len(data.times)
        sums, credible = np.empty((count, 10)), np.empty((count, 2, 3))
        for start in range(0, count, _BATCH):
            log = self.formulas.log_likelihood(self.a, self.b, data.rows(start, start + _BATCH))
            log += self.log_prior
            log -= log.max(axis=(1, 2), keepdims=True)
            # Underflow would take exp, and the products after it, off their quick paths.
            weights = np.exp(np.maximum(log, -200.0, out=log), out=log)
            sums[start : start + _BATCH] = weights.reshape(len(log), -1) @ self.integrands
            credible[start : start + _BATCH] = self.ends(weights)
        mean, linex, entropy = np.split(sums[:, 1:] / sums[:, :1], 3, axis=1)
        mle, wald = self._maximise(np.log(mean[:, :2]), data)
        bayes = [mean, -np.log(linex) / plan.LINEX, entropy ** (-1 / plan.ENTROPY)]
        ends = np.sort(_natural(np.stack([wald, credible], axis=1)), axis=2)
        return Answers(np.stack([_natural(mle), *bayes], axis=1), ends)

    def _grid(self, pilot: Samples) -> quantiles.Grid:
        """Around the truth, in standard errors from the pilot's mean information."""
        truth = np.log([self.case.truth])
        information = self._derivatives(truth, pilot)[1].mean(axis=0, keepdims=True)
        centres, errors = (x[0] for x in self._delta_method(truth, information))
        log_a, log_b = (
            centres[axis] + errors[axis] * np.linspace(-below, above, self.formulas.nodes[axis])
            for axis, (below, above) in enumerate(self.formulas.reach)
        )

        def crossing(levels: np.ndarray) -> np.ndarray:
            a = np.exp(log_a)[:, None]
            return np.log(self.formulas.crossing(a, self.case.age, np.exp(levels)))

        span = (centres[2] - 11 * errors[2], centres[2] + 7 * errors[2])
        return quantiles.Grid(log_a, log_b, self._log_hazard(log_a[:, None], log_b), span, crossing)

    def _log_hazard(self, log_a: np.ndarray, log_b: np.ndarray) -> np.ndarray:
        return np.log(self.formulas.cumulative_hazard(np.exp(log_a), np.exp(log_b), self.case.age))

    def _derivatives(self, logs: np.ndarray, data: Samples) -> tuple[np.ndarray, np.ndarray]:
        """The score and the information in (ln a, ln b), from the likelihood at 3 by 3 points."""
        a, b = np.exp(logs.T[:, :, None] + [-_STEP, 0, _STEP])
        f = self.formulas.log_likelihood(a, b, data).transpose(1, 2, 0)
        score = np.stack([f[2, 1] - f[0, 1], f[1, 2] - f[1, 0]], axis=1) / (2 * _STEP)
        aa, bb = 2 * f[1, 1] - f[2, 1] - f[0, 1], 2 * f[1, 1] - f[1, 2] - f[1, 0]
        ab = (f[2, 0] + f[0, 2] - f[2, 2] - f[0, 0]) / 4
        return score, np.stack([aa, ab, ab, bb], axis=1).reshape(-1, 2, 2) / _STEP**2

    def _delta_method(
        self, logs: np.ndarray, information: np.ndarray
    ) -> tuple[np.ndarray, np.ndarray]:
        """ln a, ln b and ln(-ln R), and their standard errors."""
        slopes = np.zeros((len(logs), 3, 2))
        slopes[:, :2] = np.eye(2)
        for axis, step in enumerate(_STEP * np.eye(2)):
            rise = self._log_hazard(*(logs + step).T) - self._log_hazard(*(logs - step).T)
            slopes[:, 2, axis] = rise / (2 * _STEP)
        variances = (slopes @ np.linalg.inv(information) * slopes).sum(axis=2)
        return np.column_stack([logs, self._log_hazard(*logs.T)]), np.sqrt(variances)

    def _maximise(self, logs: np.ndarray, data: Samples) -> tuple[np.ndarray, np.ndarray]:
        """The MLE and its Wald interval, on the scales of `_delta_method`, from a start `logs`."""
        information, active = np.empty((len(logs), 2, 2)), np.arange(len(logs))
        for _ in range(_MOST_NEWTON_STEPS):
            rest = Samples(*(column[active] for column in data))
            score, information[active] = self._derivatives(logs[active], rest)
            step = np.linalg.solve(information[active], score[..., None])[..., 0]
            length = np.abs(step).max(axis=1)
            logs[active] += step / np.maximum(1, 2 * length)[:, None]
            active = active[length > 1e-5]  # what is left after a step is about its square
            if not active.size:
                break
        centres, errors = self._delta_method(logs, information)
        z = statistics.NormalDist().inv_cdf(plan.TAILS[1])
        return centres, np.stack([centres - z * errors, centres + z * errors], axis=1)


def _natural(logs: np.ndarray) -> np.ndarray:
    """a, b and R, from ln a, ln b and ln(-ln R) along the last axis."""
    values = np.exp(logs)
    values[..., 2] = np.exp(-values[..., 2])
    return values


def run(family: str, cells: list[Cell], replicates: int, way: str) -> list[dict[str, np.ndarray]]:
    """For each cell, the measures of each estimator or interval, by target."""
    (a, b), age = plan.CASES[family]
    hazard = FORMULAS[family].cumulative_hazard(np.array(a), np.array(b), age)
    truth = np.array([a, b, np.exp(-hazard)])
    generator, table = np.random.default_rng(0), []
    for cell in cells:
        answers = Estimator(family, cell, way)(simulate(family, cell, replicates, generator))
        errors = answers.estimates - truth
        lower, upper = answers.ends[:, :, 0], answers.ends[:, :, 1]
        table.append(
            {
                "bias": errors.mean(axis=0),
                "mse": (errors**2).mean(axis=0),
                "coverage": ((lower <= truth) & (truth <= upper)).mean(axis=0),
                "width": (upper - lower).mean(axis=0),
            }
        )
    return table


if __name__ == "__main__":
    name, design, cell_count, replicate_count, quantile_way = sys.argv[1:]
    run(name, plan.CELLS[design][: int(cell_count)], int(replicate_count), quantile_way)
