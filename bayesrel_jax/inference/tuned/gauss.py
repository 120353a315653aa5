"""Small Gauss rules for many densities at once, built on the host in float64.

A family of nearby densities first shares one dense composite rule. Each density on it is then
compressed to the few nodes and weights of its own Gauss rule, which has its edges, kinks and
modes folded in.
"""

from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np

from bayesrel_jax.inference.engine import rules

# A panel is left out where every integrand is this far below its peak, in logarithms.
_NEGLIGIBLE = 40.0
# The dense rule's limits in reaching its goal.
_MOST_HALVINGS, _MOST_PANELS = 16, 600


class Sample(NamedTuple):
    """A family of densities and some functions, at common points along the last axis.

    Attributes:
        log_densities: One row a density, unnormalised.
        variable: The variable in which Gauss rules are to be exact for polynomials.
        functions: One row a function. NaN where its value is not known.
        forbidden: Where a function leaves its domain.
    """

    log_densities: Any
    variable: Any
    functions: Any
    forbidden: Any


class DenseRule(NamedTuple):
    """A rule for a family of densities.

    Attributes:
        variable: The variable at each node.
        log_masses: For each density, the logarithm of each node's mass, up to a constant.
        means: For each density and function f, E f, or ln E exp f where that was asked for. NaN
            if it diverges, or may, or was not resolved.
    """

    variable: np.ndarray
    log_masses: np.ndarray
    means: np.ndarray


def dense_rule(
    sample: Callable[[np.ndarray], Sample], edges: np.ndarray, exponential: np.ndarray, goal: float
) -> DenseRule:
    """Integrate over the panels between `edges`, dropping empty ones and halving rough ones.

    `exponential` marks the functions f for which ln E exp f is wanted in place of E f. `goal` is
    for the estimated relative error. Call it with NumPy's warnings off.
    """
    tables, marked = rules.rule(), exponential[:, None]

    def log_sizes(functions: np.ndarray) -> np.ndarray:
        """Those of the integrands, after that of the constant 1."""
        logs = np.where(marked, functions, np.log(np.abs(functions)))
        return np.vstack([np.zeros_like(logs[:1]), logs])

    def on_panels(starts: np.ndarray, widths: np.ndarray) -> Sample:
        found = sample((starts[:, None] + widths[:, None] * tables.nodes).ravel())
        return Sample(*(x.reshape(*x.shape[:-1], -1, rules.POINTS) for x in found))

    probes = np.interp(np.arange(2 * edges.size - 1) / 2, np.arange(edges.size), edges)
    survey = sample(probes)
    exists, matters = _survey(survey.log_densities, log_sizes(survey.functions))
    exists[:, 1:] &= ~((survey.log_densities > -np.inf) @ survey.forbidden.T)
    kept = matters[:-1:2] | matters[1::2] | matters[2::2]
    kept[edges.size // 2] |= not kept.any()
    starts, widths = edges[:-1][kept], np.diff(edges)[kept]
    found = on_panels(starts, widths)

    for halvings in range(_MOST_HALVINGS + 1):
        log_density = found.log_densities + np.log(widths)[:, None]
        density = np.exp(log_density - log_density.max(axis=(1, 2), keepdims=True))
        logs = log_sizes(found.functions.reshape(marked.size, -1)).reshape(-1, *density.shape[1:])
        tops = np.nan_to_num(logs.max(axis=(1, 2)), neginf=0.0)
        signs = np.where(marked[..., None], 1.0, np.sign(found.functions))
        terms = np.exp(logs - tops[:, None, None])
        sizes = np.tensordot(density, terms * tables.weights, ((1, 2), (1, 2)))
        terms[1:] *= signs
        by_panel = density.transpose(1, 0, 2), terms.transpose(1, 2, 0)
        errors = sum(
            np.abs(by_panel[0] @ (by_panel[1] * null[:, None])) for null in tables.null_rules.T
        )
        errors = np.where(exists & (sizes > 0), errors / sizes, 0.0)
        resolved = errors.sum(axis=0) <= goal
        rough = np.any(~resolved & (errors > goal / widths.size), axis=(1, 2))
        if not rough.any() or halvings == _MOST_HALVINGS or widths.size > _MOST_PANELS:
            break
        halves = np.tile(widths[rough] / 2, 2)
        new = np.concatenate([starts[rough], starts[rough] + widths[rough] / 2])
        pairs = zip(found, on_panels(new, halves), strict=True)
        found = Sample(*(np.concatenate([a[..., ~rough, :], b], axis=-2) for a, b in pairs))
        starts, widths = np.append(starts[~rough], new), np.append(widths[~rough], halves)

    totals = np.tensordot(density, terms * tables.weights, ((1, 2), (1, 2)))
    ratios = totals[:, 1:] / totals[:, :1]
    means = np.where(exponential, np.log(ratios) + tops[1:], ratios * np.exp(tops[1:]))
    sound = exists & resolved & (sizes > np.finfo(float).tiny ** 0.9)  # clear of underflow
    log_masses = (log_density + np.log(tables.weights))[..., 1:-1].reshape(len(density), -1)
    means = np.where(sound[:, :1] & sound[:, 1:], means, np.nan)
    return DenseRule(found.variable[:, 1:-1].ravel(), log_masses, means)


def _survey(log_densities: np.ndarray, log_sizes: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Which (density, integrand) pairs die away at both ends, and the probes where those matter."""
    exists = np.zeros((len(log_densities), len(log_sizes)), bool)
    matters = np.zeros(log_densities.shape[1], bool)
    rows = np.arange(len(log_densities))
    for index, log_size in enumerate(log_sizes):
        logs = log_densities + log_size
        known = np.isfinite(logs)
        logs = np.where(known, logs, -np.inf)
        floor = logs.max(axis=1) - _NEGLIGIBLE
        dies = known.any(axis=1)
        for line, raw, mask in (
            (logs, log_densities, known),
            (x[:, ::-1] for x in (logs, log_densities, known)),
        ):
            first = mask.argmax(axis=1)
            end, inner = line[rows, first], line[rows, np.minimum(first + 1, line.shape[1] - 1)]
            # Either the density is exactly zero beyond, or the integrand is small and falling.
            closed = (first > 0) & (raw[rows, first - 1] == -np.inf)
            dies &= closed | ((end < floor) & (end < inner - 1e-3))
        exists[:, index] = dies
        matters |= np.any(logs[dies] > floor[dies, None], axis=0)
    return exists, matters


def gauss_rules(
    variable: np.ndarray, log_masses: np.ndarray, size: int
) -> tuple[np.ndarray, np.ndarray]:
    """The nodes and weights of the Gauss rule for each row of masses (Stieltjes, Golub-Welsch).

    A row for which the recurrence breaks down gets NaN.
    """
    masses = np.exp(log_masses - log_masses.max(axis=1, keepdims=True))
    masses /= masses.sum(axis=1, keepdims=True)
    centre = (masses @ variable)[:, None]
    offset = variable - centre
    # The orthonormal polynomials, each multiplied by the roots of the masses.
    previous, current, link = 0.0, np.sqrt(masses), np.zeros((len(masses), 1))
    jacobi = np.zeros((len(masses), size + 1, size + 1))
    for j in range(size):
        following = offset * current - link * previous
        jacobi[:, j, j] = np.einsum("ij,ij->i", following, current)
        following -= jacobi[:, j, j, None] * current
        jacobi[:, j + 1, j] = np.sqrt(np.einsum("ij,ij->i", following, following))
        link = jacobi[:, j + 1, j, None]
        previous, current = current, following / link
    jacobi = jacobi[:, :size, :size]
    sound = np.isfinite(np.einsum("ijk->i", jacobi))
    nodes, vectors = np.linalg.eigh(np.where(sound[:, None, None], jacobi, 0.0))
    return np.where(sound[:, None], centre + nodes, np.nan), vectors[:, 0] ** 2
