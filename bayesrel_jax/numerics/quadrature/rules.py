"""The Gauss-Legendre panel: its nodes, its error estimate, and polynomials through its values.

A panel is the interval [0, 1] with `ORDER` Gauss nodes, and a guard node of weight zero just
inside each end. Arrays of values have those `POINTS` on their last axis. The tables are built on
the host in float64, and rounded once to the working precision.
"""

import functools
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float
from numpy.polynomial import chebyshev, legendre

ORDER = 16
POINTS = ORDER + 2


def float_info() -> np.finfo:
    """The limits of the working precision."""
    return np.finfo(jnp.result_type(float))


def by_precision(*, double: float, single: float) -> float:
    """The first number in float64, and the second in float32."""
    return double if float_info().bits == 64 else single


class _Tables(NamedTuple):
    nodes: np.ndarray
    weights: np.ndarray
    null_rules: np.ndarray
    interpolant: np.ndarray
    antiderivative: np.ndarray
    running_integral: np.ndarray


@functools.cache
def _build(guard: float) -> _Tables:
    gauss, weights = legendre.leggauss(ORDER)
    nodes = np.concatenate([[2 * guard - 1], gauss, [1 - 2 * guard]])
    drop_guards = np.eye(POINTS)[1:-1]
    to_legendre = np.linalg.solve(legendre.legvander(gauss, ORDER - 1), drop_guards)
    to_chebyshev = np.linalg.solve(chebyshev.chebvander(gauss, ORDER - 1), drop_guards)
    antiderivative = chebyshev.chebint(to_chebyshev, lbnd=-1, scl=0.5)
    surprise = (np.eye(POINTS) - legendre.legvander(nodes, ORDER - 1) @ to_legendre)[[0, -1]]
    # The factors make these bound the error for a jump, the worst case. A unit jump between Gauss
    # nodes costs at most 0.05, and leaves 0.2 or more in the last two coefficients; one between a
    # guard and its neighbour costs at most 0.0053, and only the guard sees it.
    null_rules = np.concatenate([0.25 * to_legendre[-2:], 0.01 * surprise])
    ends = np.concatenate([[-1.0], gauss, [1.0]])
    return _Tables(
        (nodes + 1) / 2,
        np.pad(weights / 2, 1),
        null_rules.T,
        to_chebyshev.T,
        antiderivative.T,
        (chebyshev.chebvander(ends, ORDER) @ antiderivative).T,
    )


def _tables() -> _Tables:
    # The guards are as near the ends as they can be without rounding onto them.
    return _build(by_precision(double=1e-10, single=1e-4))


def _apply(values: Array, table: np.ndarray) -> Array:
    # Accelerators multiply float32 matrices in fewer bits unless told otherwise.
    return jnp.dot(values, jnp.asarray(table, float), precision=jax.lax.Precision.HIGHEST)


def nodes() -> Float[Array, " points"]:
    """The panel's nodes, ascending."""
    return jnp.asarray(_tables().nodes, float)


def weights() -> Float[Array, " points"]:
    """The panel's weights, which sum to 1."""
    return jnp.asarray(_tables().weights, float)


def integral(values: Float[Array, "*panels points"]) -> Float[Array, "*panels"]:
    """The integral over each panel."""
    return _apply(values, _tables().weights)


def error(values: Float[Array, "*panels points"]) -> Float[Array, "*panels"]:
    """An estimated bound on the error of `integral`: what the interpolant fails to resolve.

    For a smooth integrand the true error is far smaller, roughly the square of this.
    """
    return jnp.sum(jnp.abs(_apply(values, _tables().null_rules)), axis=-1)


def running_integral(values: Float[Array, "*panels points"]) -> Float[Array, "*panels points"]:
    """The integral from the start of the panel to each node. The guards stand for the ends."""
    return _apply(values, _tables().running_integral)


def interpolant(values: Float[Array, "*panels points"]) -> Float[Array, "*panels terms"]:
    """The polynomial through the values at the Gauss nodes, for `polynomial_at`."""
    return _apply(values, _tables().interpolant)


def antiderivative(values: Float[Array, "*panels points"]) -> Float[Array, "*panels terms"]:
    """The integral of `interpolant` from the start of the panel, for `polynomial_at`."""
    return _apply(values, _tables().antiderivative)


def polynomial_at(terms: Float[Array, " terms"], x: Float[Array, ""]) -> Float[Array, ""]:
    """A Chebyshev series on [0, 1], by Clenshaw's recurrence."""
    s = 2 * x - 1
    later = latest = jnp.zeros_like(s)
    for term in jnp.unstack(terms)[:0:-1]:
        later, latest = term + 2 * s * later - latest, later
    return terms[0] + s * later - latest


def solve_in_cell(
    terms: Float[Array, " terms"], values: Float[Array, " points"], cell: Array, level: Array
) -> Float[Array, ""]:
    """Where a polynomial with these node `values` meets `level`, from node `cell` to the next."""
    start, stop = nodes()[cell], nodes()[cell + 1]
    rise = values[cell + 1] - values[cell]

    def ratio(top: Array, bottom: Array) -> Array:
        usable = jnp.abs(bottom) > float_info().tiny ** 0.25  # its square must not underflow
        return jnp.where(usable, top, 0.0) / jnp.where(usable, bottom, 1.0)

    def newton(_: int, x: Array) -> Array:
        value, slope = jax.jvp(lambda x: polynomial_at(terms, x), (x,), (jnp.ones_like(x),))
        step = x - ratio(value - level, slope)
        return jnp.where(step < start, start, jnp.where(step > stop, stop, step))

    # A resolved function is nearly straight across a cell, so four steps reach rounding error.
    chord = start + (stop - start) * jnp.clip(ratio(level - values[cell], rise), 0.0, 1.0)
    return jax.lax.fori_loop(0, 4, newton, chord)
