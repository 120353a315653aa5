"""The study as a user of the package writes it.

As a program it takes the family, the design, and the counts of cells and replicates.
"""

import dataclasses
import sys

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, ArrayLike

import bayesrel_jax as br
from bayesrel_jax import designs, estimators, losses, priors
from benchmarks._two_parameter import plan
from benchmarks._two_parameter.plan import Answers, Cell, Samples

_TARGETS = ("a", "b", "reliability")


class _Family(br.Distribution):
    a: Array = br.parameter(0.0)
    b: Array = br.parameter(0.0)


class Chen(_Family):
    """R(t) = exp[b (1 - exp t^a)]."""

    def log_survival(self, t: ArrayLike) -> Array:
        return -self.b * jnp.expm1(t**self.a)


class LogLogistic(_Family):
    """R(t) = 1 / [1 + (t / b)^a]."""

    def log_survival(self, t: ArrayLike) -> Array:
        return -jnp.log1p((t / self.b) ** self.a)


class Burr(_Family):
    """R(t) = (1 + t^a)^-b."""

    def log_survival(self, t: ArrayLike) -> Array:
        return -self.b * jnp.log1p(t**self.a)


class ExponentiatedExponential(_Family):
    """R(t) = 1 - [1 - exp(-a t)]^b."""

    def log_survival(self, t: ArrayLike) -> Array:
        return jnp.log1p(-((-jnp.expm1(-self.a * t)) ** self.b))


FAMILIES: dict[str, type[br.Distribution]] = {
    "chen": Chen,
    "log-logistic": LogLogistic,
    "burr": Burr,
    "exponentiated-exponential": ExponentiatedExponential,
}


def studies(family: str, cells: list[Cell]) -> list[br.Study]:
    """One study for each cell."""
    case = plan.CASES[family]
    truth = FAMILIES[family](*case.truth)
    a, b = (priors.Gamma(plan.PRIOR_SHAPE, scale=1 / rate) for rate in case.prior_rates)
    model = FAMILIES[family].with_priors(a=a, b=b)
    targets = ("a", "b", br.Curve("reliability", case.age))
    chosen = (
        estimators.MaximumLikelihood(),
        estimators.Bayes(model),
        estimators.Bayes(model, losses.Linex(plan.LINEX)),
        estimators.Bayes(model, losses.GeneralEntropy(plan.ENTROPY)),
    )

    def design(cell: Cell) -> designs.Design:
        if isinstance(cell, plan.Progressive):
            return designs.ProgressiveTypeII(cell.n, cell.removals)
        return designs.TypeI(cell.n, truth.quantile(cell.fraction))

    return [
        br.Study(
            truth,
            design(cell),
            dict(zip(_TARGETS, targets, strict=True)),
            dict(zip(plan.ESTIMATORS, chosen, strict=True)),
            level=plan.LEVEL,
            scenario={"cell": index},
        )
        for index, cell in enumerate(cells)
    ]


def first_answers(study: br.Study, replicates: int, count: int) -> Answers:
    """What a run of so many replicates gives for the first `count` of them."""
    result = br.run(study, replicates, keep=True, progress=False)
    kept = [[result.estimates(name, target) for target in _TARGETS] for name in plan.ESTIMATORS]
    values = np.array([[x.value for x in row] for row in kept])
    ends = np.array([[[x.lower for x in row], [x.upper for x in row]] for row in kept[:2]])
    return Answers(np.moveaxis(values, -1, 0)[:count], np.moveaxis(ends, -1, 0)[:count])


def first_samples(study: br.Study, count: int) -> Samples:
    """The first data sets of a study."""
    bare = dataclasses.replace(study, targets=["a"], estimators={"none": lambda _: 1.0}, level=None)
    drawn = [br.replay(bare, index).data for index in range(count)]
    times, failed, counts = (
        np.array([getattr(data, name) for data in drawn], float)
        for name in ("times", "failed", "counts")
    )
    return Samples(times, failed * counts, (1 - failed) * counts)


if __name__ == "__main__":
    jax.config.update("jax_enable_x64", True)
    name, design_name, cell_count, replicate_count = sys.argv[1:]
    grid = studies(name, plan.CELLS[design_name][: int(cell_count)])
    br.run(grid, int(replicate_count), progress=False).rows()
