import jax
import jax.numpy as jnp
import mpmath
import numpy as np
import pytest
from scipy import stats

from bayesrel_jax.numerics import samplers

DRAWS = 40_000


def quantile(word, table):
    return samplers._log_quantile(word, samplers._place_in_tail(word), table)


quantiles = jax.jit(jax.vmap(quantile, (0, None)))


def keys():
    return jax.random.split(jax.random.key(0), DRAWS)


@pytest.mark.parametrize("shape", [1, 1.5, 2, 3, 7, 16, 39, 1000, 100_000])
def test_the_gamma_quantile_is_exact_out_to_the_last_word(shape):
    halves = np.append(np.uint64(0), np.geomspace(1, 2.0**63 - 1024, 300).astype(np.uint64))
    tail = (halves + 0.5) / 2.0**64
    for bit, exact in enumerate([stats.gamma(shape).ppf(tail), stats.gamma(shape).isf(tail)]):
        computed = quantiles(2 * halves + np.uint64(bit), samplers._coefficients(shape))
        np.testing.assert_allclose(computed, np.log(exact), rtol=0, atol=1e-12)


@pytest.mark.parametrize("shape", [100_001, 10**7])
def test_the_gamma_quantile_is_exact_for_huge_shapes(shape):
    halves = np.array([3, 2**40, 2**62], np.uint64)
    draws = np.exp(quantiles(2 * halves, samplers._coefficients(shape)))
    for half, draw in zip(halves, map(mpmath.mpf, draws), strict=True):
        with mpmath.workdps(40):
            slope = mpmath.exp(shape * mpmath.log(draw) - draw - mpmath.loggamma(shape))
            tail = slope / shape * mpmath.hyp1f1(1, shape + 1, draw, maxterms=10**6)
            assert abs(tail - (int(half) + 0.5) / 2**64) / slope < 1e-12


@pytest.mark.parametrize("x64", [True, False])
def test_gamma_draws_are_independent_and_follow_their_law(x64):
    with jax.enable_x64(x64):
        draws = jax.jit(jax.vmap(lambda key: samplers.log_gammas(key, (1, 40))))(keys())
    assert draws[0].dtype == (np.float64 if x64 else np.float32)
    for shape, draw in zip((1, 40), draws, strict=True):
        assert stats.kstest(np.exp(draw), stats.gamma(shape).cdf).pvalue > 1e-3
    assert abs(np.corrcoef(*draws)[0, 1]) < 4 / DRAWS**0.5


def test_a_sum_of_exponentials_follows_its_traced_count():
    draw = jax.jit(jax.vmap(lambda key, n: samplers.sum_of_exponentials(key, n, 64), (0, None)))
    assert not np.any(draw(keys(), 0.0))
    for count in (1.0, 43.0, 64.0):
        assert stats.kstest(draw(keys(), count), stats.gamma(count).cdf).pvalue > 1e-3


@pytest.mark.parametrize("x64", [True, False])
def test_poisson_draws_invert_the_distribution_function(x64):
    with jax.enable_x64(x64):
        draw = jax.jit(jax.vmap(lambda key, mean: samplers.poisson(key, mean, 1000), (0, None)))
        uniforms = np.asarray(jax.vmap(jax.random.uniform)(keys()), float)
        for mean in (0.0, 0.01, 3.0, 990.0, 1300.0, 1e9):
            exact = np.searchsorted(stats.poisson.cdf(range(1001), mean), uniforms, side="right")
            differ = np.minimum(np.asarray(draw(keys(), mean)), 1001) != exact
            assert differ.mean() <= (0 if x64 else 2e-4)  # float32 rounds a few across a step
        assert np.all(draw(keys(), jnp.inf) > 1000)
        assert np.all(np.isnan(draw(keys(), jnp.nan)))
