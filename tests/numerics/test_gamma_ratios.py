import itertools

import jax
import mpmath
import numpy as np

from bayesrel_jax.numerics.gamma_ratios import (
    invert_curvature,
    log_gamma_curvature,
    log_gamma_ratio,
)

X, S = np.array(list(itertools.product([1e-6, 0.3, 7.0, 5e3, 1e12], [0.01, 0.5, 3.0, 100.0]))).T


def exactly(function, *columns):
    with mpmath.workdps(60):
        return [float(function(*map(mpmath.mpf, row))) for row in zip(*columns, strict=True)]


def test_ratio_matches_mpmath_in_both_directions():
    x, d = np.r_[X, X + S, 2.5], np.r_[S, -S, 0.0]
    exact = exactly(lambda x, d: mpmath.loggamma(x + d) - mpmath.loggamma(x), x, d)
    np.testing.assert_allclose(jax.jit(log_gamma_ratio)(x, d), exact, rtol=1e-13, atol=1e-15)


def test_curvature_matches_mpmath_and_is_inverted():
    g = mpmath.loggamma
    exact = np.array(exactly(lambda x, s: g(x + 2 * s) - 2 * g(x + s) + g(x), X, S))
    np.testing.assert_allclose(jax.jit(log_gamma_curvature)(X, S), exact, rtol=1e-11)
    np.testing.assert_allclose(jax.jit(invert_curvature)(exact, S), X, rtol=1e-10)
