"""Building a `Table` for one scenario.

JAX evaluates the model, on whatever device it has. NumPy makes the rules of those values.
"""

import contextlib
import functools
import math
from collections.abc import Iterable, Iterator
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array

from bayesrel_jax.inference.engine import averages
from bayesrel_jax.inference.engine.chart import Range, log_prior
from bayesrel_jax.inference.targets import Target, evaluate
from bayesrel_jax.inference.tuned import gauss
from bayesrel_jax.inference.tuned.table import (
    Column,
    Patch,
    Reduction,
    Rule,
    Table,
    bayes_estimate,
    reweighted,
)
from bayesrel_jax.losses import Loss
from bayesrel_jax.models.base import BayesianModel, Model
from bayesrel_jax.numerics.expectations import LogMeanExp, Mean
from bayesrel_jax.numerics.overrides import is_built_in
from bayesrel_jax.numerics.precision import float_info, reach, tolerance
from bayesrel_jax.numerics.programs import optimised_program, program

_PILOT = 2**13  # data sets simulated to see where the statistics fall
_BLOCK = 8  # columns of cells that share a dense rule
_TILE = 288  # nodes in one call of the compiled densities
_MARGIN = 5.0  # corners must be this much better than the tolerance
_MOST_NUMBERS = 2**23  # in a table; more would be slow to build and to read
# A patch's terms along each statistic. One number is odd and one even, so that the leading errors
# along the two cannot cancel at every corner.
_TERMS = (6, 5)


class Plan(NamedTuple):
    """The size of a table. It must not depend on hyperparameters, or they would recompile.

    Attributes:
        shape: The cells along each statistic. The first is a multiple of 8.
        nodes: The nodes in a cell.
        power: The unknown to this power has a nearly normal likelihood.
        limits: Bounds on the second statistic.
        patched: Whether to keep polynomials in place of the rules, if they serve as many.
    """

    shape: tuple[int, int]
    nodes: int
    power: float
    limits: tuple[float, float]
    patched: bool = False


def tabulate(
    reduction: Reduction,
    plan: Plan,
    truth: Any,
    design: Any,
    targets: tuple[Target, ...],
    loss: Loss,
    model: BayesianModel,
) -> Table | None:
    """A table for data from `truth` and `design`; or None, if a table would mostly give up."""
    averaged = all(isinstance(asked, Mean | LogMeanExp) for asked in loss.expectations())
    if not averaged or not isinstance(truth, Model | BayesianModel):
        return None
    pilot = np.asarray(_pilot(reduction, truth, design), float)
    pilot = pilot[np.isfinite(pilot).all(axis=1)]
    if len(pilot) < _PILOT / 2:
        return None
    low, high = _extent(pilot)
    low[1], high[1] = np.clip([low[1], high[1]], *plan.limits)
    lines = map(np.linspace, low, high, np.add(plan.shape, 1))
    corners = np.stack(np.meshgrid(*lines, indexing="ij"), axis=-1)

    with _for_building((*targets, loss, *reduction.model.priors.values())):
        built = _build(reduction, plan, corners, targets, loss)
    if built is None:
        return None
    steps = (high - low) / plan.shape
    cells = np.ravel_multi_index(((pilot - low) // steps).astype(int).T, plan.shape, mode="clip")

    def certified(patched: bool) -> tuple[float, Any, Any]:
        """The share of the pilot that is served, and the table's rows."""
        with np.errstate(over="ignore"):  # a mean too large for float32 just fails its check
            checked = _certify(reduction, targets, loss, patched, _by_cell(corners), *built)
        rules, columns = jax.tree.map(np.asarray, checked)
        errors = np.hstack([column.error.reshape(math.prod(plan.shape), -1) for column in columns])
        return np.isfinite(errors).all(axis=1)[cells].mean(), rules, columns

    best = certified(plan.patched)
    if plan.patched and best[0] < 1:  # what is handed back costs far more than patches save
        best = max(best, certified(False), key=lambda table: table[0])
    served, rules, columns = best
    if served < 0.9:
        return None
    return Table(reduction, targets, loss, low, steps, rules, columns, model, plan.shape)


@contextlib.contextmanager
def _for_building(parts: Iterable[Any]) -> Iterator[None]:
    """On the CPU if JAX has that backend, and in float64 unless the study's precision is safer.

    Float32 serves too, but its rounding leaves a large sample with no table.
    """
    try:
        device = jax.local_devices(backend="cpu")[0]
    except RuntimeError:  # JAX_PLATFORMS names only an accelerator
        device = jax.local_devices()[0]
    # A user's code may refer to a NumPy array, which JAX cannot trace in two precisions at once.
    built_in = all(isinstance(part, str) or is_built_in(type(part)) for part in parts)
    double = built_in and device.platform != "tpu"
    with jax.default_device(device), jax.enable_x64() if double else contextlib.nullcontext():
        yield


@program
def _pilot(reduction: Reduction, truth: Any, design: Any) -> Array:
    def draw(keys: Array) -> Array:
        model = truth.sample(keys[0]) if isinstance(truth, BayesianModel) else truth
        _, point, valid = reduction.summarise(design.simulate(keys[1], model))
        return jnp.where(valid, jnp.stack(point), jnp.nan)

    return jax.lax.map(draw, jax.random.split(jax.random.key(0), (_PILOT, 2)), batch_size=512)


def _extent(pilot: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """A box that holds nearly every data set."""
    # Seven times the step from the 1% point to the 0.1% point takes an exponential tail to 1e-10.
    near, far = np.quantile(pilot, [[0.01, 0.99], [0.001, 0.999]], axis=0)
    low, high = far + 7 * (far - near) + [[-1e-4], [1e-4]]  # a constant statistic needs room too
    return low, high


def _by_cell(at_corners: np.ndarray) -> np.ndarray:
    """From an array over the grid's corners, one with the axes (cell, corner of that cell)."""
    ends = (slice(None, -1), slice(1, None))
    stacked = np.stack([at_corners[a, b] for a in ends for b in ends], axis=2)
    return stacked.reshape(-1, *stacked.shape[2:])


def _span(model: BayesianModel) -> Range:
    (prior,) = model.priors.values()
    return Range(*prior.support).within(0.0, math.inf)


def _integrands(
    model: BayesianModel, value: Array, targets: tuple[Target, ...], loss: Loss
) -> list[list[tuple[Array, Array]]]:
    """By target and expectation: what is averaged (or its exponent), and where it is forbidden."""
    plain = model.at(**dict.fromkeys(model.unknown, value))

    def integrand(g: Any, asked: Any) -> tuple[Array, Array]:
        x = averages.averaged(asked, g)
        known = jnp.where(x.saturated, jnp.nan, x.value)
        outside = jnp.broadcast_to(averages.outside_domain(asked, g).any(), known.shape)
        return (asked.rate * known if isinstance(asked, LogMeanExp) else known), outside

    quantities = [evaluate(target, plain) for target in targets]
    return [[integrand(g, asked) for asked in loss.expectations()] for g in quantities]


@optimised_program
def _sample(
    reduction: Reduction, targets: tuple[Target, ...], loss: Loss, points: Any, u: Any
) -> gauss.Sample:
    """The posteriors at `points`, and the integrands, at the coordinates `u`."""
    model, summaries = reduction.model, jax.vmap(reduction.summary_at)(points)
    (prior,), span = model.priors.values(), _span(model)

    def at(u: Array) -> gauss.Sample:
        point = span.point(u)
        log_value, log_density = jnp.log(point.value), log_prior(prior, span, point)
        likelihoods = jax.vmap(reduction.log_likelihood, (0, None))(summaries, log_value)
        parts = [part for row in _integrands(model, point.value, targets, loss) for part in row]
        return gauss.Sample(
            jnp.where(log_density == -jnp.inf, -jnp.inf, log_density + likelihoods),
            log_value,
            *(jnp.concatenate([x.ravel() for x in side]) for side in zip(*parts, strict=True)),
        )

    return jax.vmap(at, out_axes=-1)(u)


@optimised_program
def _landmarks(
    model: BayesianModel, targets: tuple[Target, ...], loss: Loss, log_values: Array
) -> tuple[Array, Array, Array]:
    """The coordinates of these values and the breakpoints, and which integrands are exponents."""
    (prior,), span = model.priors.values(), _span(model)
    exponential = [
        jnp.full(x.size, isinstance(asked, LogMeanExp))
        for row in _integrands(model, jnp.ones(()), targets, loss)
        for asked, (x, _) in zip(loss.expectations(), row, strict=True)
    ]
    breakpoints = span.coordinate(jnp.asarray(prior.breakpoints, float))
    return span.coordinate(jnp.exp(log_values)), breakpoints, jnp.concatenate(exponential)


def _build(
    reduction: Reduction, plan: Plan, corners: np.ndarray, targets: tuple[Target, ...], loss: Loss
) -> tuple[np.ndarray, np.ndarray, np.ndarray] | None:
    """Each cell's nodes and log weights, and the exact means at its corners."""
    # Panels are a column wide across the table, and for a block's width beyond each end of it.
    first, step = corners[0, 0, 0], corners[1, 0, 0] - corners[0, 0, 0]
    log_values = first + step * np.arange(-_BLOCK, plan.shape[0] + _BLOCK + 1, 2)
    found = _landmarks(reduction.model, targets, loss, log_values)
    columns, breakpoints = (np.asarray(x, np.float64) for x in found[:2])
    exponential = np.asarray(found[2])
    if math.prod(plan.shape) * plan.nodes * exponential.size > _MOST_NUMBERS:
        return None
    # Further out they grow by half each, up to the end of the floating-point range.
    inside = columns[np.isfinite(columns)] if np.isfinite(columns).any() else np.zeros(1)
    ladder = 2 * reach() / 1.5 ** np.arange(24)
    edges = np.concatenate([inside, breakpoints, inside[0] - ladder, inside[-1] + ladder])
    edges = np.unique(np.clip(edges[np.isfinite(edges)], -reach(), reach()))

    def sample(points: np.ndarray, u: np.ndarray) -> gauss.Sample:
        padded = np.resize(u, (math.ceil(u.size / _TILE), _TILE))
        tiles = [_sample(reduction, targets, loss, points, tile) for tile in padded]
        *numbers, forbidden = (np.hstack(x)[..., : u.size] for x in zip(*tiles, strict=True))
        log_densities, variable, functions = (x.astype(np.float64) for x in numbers)
        return gauss.Sample(log_densities, variable, functions, forbidden)

    # The dense rule cannot be surer than the rounding of the densities allows.
    goal = 2e-8 if float_info().bits == 64 else tolerance() / _MARGIN
    blocks = []
    for start in range(0, plan.shape[0], _BLOCK):
        block = corners[start : start + _BLOCK + 1]
        with np.errstate(all="ignore"):
            rule = gauss.dense_rule(
                functools.partial(sample, block.reshape(-1, 2)), edges, exponential, goal
            )
            log_masses, means = (_by_cell(x.reshape(*block.shape[:2], -1)) for x in rule[1:])
            variable = np.exp(plan.power * rule.variable)
            nodes, weights = gauss.gauss_rules(variable, log_masses.mean(axis=1), plan.nodes)
            blocks.append((np.log(nodes) / plan.power, np.log(weights), means))
    nodes, log_weights, means = map(np.concatenate, zip(*blocks, strict=True))
    return nodes, log_weights, means


@functools.cache
def _patch_maps() -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """Three linear maps, in terms of a cell's Chebyshev points.

    From the corners to those points and then the centre; from values at the points to a patch's
    coefficients; and from these to its values at the corners and then the centre.
    """

    def powers(first: np.ndarray, second: np.ndarray, terms: tuple[int, int]) -> np.ndarray:
        return np.kron(np.vander(first, terms[0]), np.vander(second, terms[1]))

    first, second = map(np.polynomial.chebyshev.chebpts1, _TERMS)
    ends, centre = np.array([-1.0, 1.0]), np.zeros(1)
    bilinear = np.vstack([powers(first, second, (2, 2)), powers(centre, centre, (2, 2))])
    return (
        bilinear @ np.linalg.inv(powers(ends, ends, (2, 2))),
        np.linalg.inv(powers(first, second, _TERMS)),
        np.vstack([powers(ends, ends, _TERMS), powers(centre, centre, _TERMS)]),
    )


def _apply(matrix: np.ndarray, values: Array) -> Array:
    return jnp.tensordot(jnp.asarray(matrix, float), values, 1, precision="highest")


@optimised_program
def _certify(
    reduction: Reduction,
    targets: tuple[Target, ...],
    loss: Loss,
    patched: bool,
    *by_cell: np.ndarray,
) -> tuple[Rule | None, tuple[Column | Patch, ...]]:
    """Fill each cell's row, and try it at the corners just as a study will, in its precision."""

    def cell(corners: Array, nodes: Array, log_weights: Array, means: Array) -> Any:
        summaries, middle = jax.vmap(reduction.summary_at)(corners), nodes.size // 2
        # The rule is that of the geometric mean of the corners' posteriors.
        across = jax.vmap(reduction.log_likelihood, (None, 0))
        likelihoods = jax.vmap(across, (0, None))(summaries, nodes).mean(axis=0)
        rule = Rule(nodes, log_weights - (likelihoods - likelihoods[middle]))
        points = _apply(_patch_maps()[0], corners) if patched else corners
        weights = jax.vmap(lambda p: reweighted(reduction, reduction.summary_at(p), rule))(points)
        at_nodes = jax.vmap(lambda x: _integrands(reduction.model, x, targets, loss))(
            jnp.exp(nodes)
        )
        columns, used = [], 0
        for row in at_nodes:
            centres, offsets, exact = [], [], []
            for asked, (x, _) in zip(loss.expectations(), row, strict=True):
                offset, size = x - x[middle][None], x[0].size
                centres.append(x[middle])
                offsets.append(jnp.expm1(offset) if isinstance(asked, LogMeanExp) else offset)
                exact.append(means[:, used : used + size].reshape(-1, *x.shape[1:]))
                used += size
            column: Any = Column(tuple(centres), tuple(offsets), jnp.zeros(()))
            values = jax.vmap(lambda w, column=column: bayes_estimate(loss, w, column))(weights)
            wanted = loss.combine(*exact)
            if patched:
                _, fit, check = _patch_maps()
                terms = _apply(fit, values[:-1])
                column = Patch(terms.reshape(*_TERMS, *terms.shape[1:]), column.error)
                values, wanted = _apply(check, terms), jnp.concatenate([wanted, values[-1:]])
            error = _MARGIN * jnp.max(jnp.abs(values / wanted - 1), axis=0)
            good = (error <= tolerance()) & jnp.all(
                jnp.abs(values) > float_info().tiny ** 0.8, axis=0
            )
            columns.append(column._replace(error=jnp.where(good, error, jnp.inf)))
        return None if patched else rule, tuple(columns)

    return jax.vmap(cell)(*map(jnp.asarray, by_cell))
