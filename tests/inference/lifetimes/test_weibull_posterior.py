import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy import stats

import bayesrel_jax as br
from bayesrel_jax import priors
from bayesrel_jax.inference.lifetimes import weibull_posterior
from bayesrel_jax.numerics.expectations import Mean, Variance

LIVES = 100 * np.random.default_rng(0).weibull(2.0, 30)
MODEL = br.Weibull.with_priors(shape=priors.Gamma(3.0, 0.7), scale=priors.InverseGamma(3.0, 200.0))


def ended_at(end):
    return br.Lifetimes(np.minimum(LIVES, end), end >= LIVES)


@eqx.filter_jit
def quick(model, data):
    """What the small rule makes of three questions, and whether it vouches for each."""
    post = br.posterior(model, data)
    asked = ("shape", Variance()), ("scale", Mean()), (br.Curve("reliability", 50.0), Mean())
    return [weibull_posterior._quick(post, *question) for question in asked]


@pytest.mark.parametrize("end", [90.0, 1e3])
def test_the_small_rule_matches_a_dense_grid_within_its_error(end):
    data = ended_at(end)
    shape, scale = np.geomspace(0.03, 12, 150)[:, None], np.geomspace(10, 1e6, 900)[None]
    log_density = stats.gamma.logpdf(shape, 3, scale=0.7) + stats.invgamma.logpdf(scale, 3, 0, 200)
    for t, failed in zip(data.times, data.failed, strict=True):
        log_density += (
            failed * (np.log(shape / t) + shape * np.log(t / scale)) - (t / scale) ** shape
        )
    weights = np.exp(log_density) * shape * scale
    weights /= weights.sum()
    exact = [
        np.sum(weights * (shape - np.sum(weights * shape)) ** 2),
        np.sum(weights * scale),
        np.sum(weights * np.exp(-((50 / scale) ** shape))),
    ]
    for (estimate, vouched), value in zip(quick(MODEL, data), exact, strict=True):
        assert vouched
        assert_allclose(estimate.value, value, rtol=1e-9)
        assert abs(estimate.value - value) <= estimate.error


def test_it_does_not_vouch_for_a_mean_that_diverges_or_for_no_failures():
    # Very small shapes leave the scale to its prior, which here has no mean.
    heavy = br.Weibull.with_priors(shape=priors.Gamma(3, 0.7), scale=priors.InverseGamma(0.9, 200))
    assert [bool(vouched) for _, vouched in quick(heavy, ended_at(1e3))] == [True, False, True]
    assert not any(vouched for _, vouched in quick(MODEL, ended_at(1e-3)))


def test_a_batch_falls_back_one_data_set_at_a_time():
    calls = []

    def slow(x):
        jax.debug.callback(calls.append, x)
        return -x

    def choose(x):
        return weibull_posterior._unless(x < 5, x, slow, (x,))

    got = jax.jit(jax.vmap(jax.vmap(choose)))(jnp.arange(6.0).reshape(2, 3))
    assert_allclose(got.ravel(), [0, 1, 2, 3, 4, -5])
    jax.effects_barrier()
    assert calls == [5.0]


def test_a_proper_prior_gives_a_posterior_where_no_mle_exists():
    # Units suspended so early say nothing, so the posterior is the prior.
    post = br.posterior(MODEL, ended_at(1e-200))
    assert post.ok
    assert_allclose(post.estimate("scale").value, 100, rtol=1e-4)
    for failed in (np.ones(30), np.arange(30) == 29):
        assert br.posterior(MODEL, br.Lifetimes(np.full(30, 80.0), failed)).estimate("scale").ok
