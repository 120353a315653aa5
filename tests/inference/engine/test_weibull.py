import jax.numpy as jnp
import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy import stats

import bayesrel_jax as br
from bayesrel_jax import priors

LIVES = 100 * np.random.default_rng(0).weibull(2.0, 30)
MODEL = br.Weibull.with_priors(shape=priors.Gamma(3.0, 0.7), scale=priors.InverseGamma(3.0, 200.0))


def ended_at(end):
    return br.Lifetimes(np.minimum(LIVES, end), end >= LIVES)


@pytest.mark.parametrize("end", [90.0, 1e3])
def test_the_posterior_matches_a_dense_grid_within_its_error(end):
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
    post = br.posterior(MODEL, data)
    found = post.variance("shape"), post.estimate("scale"), post.reliability(50.0)
    for estimate, value in zip(found, exact, strict=True):
        assert_allclose(estimate.value, value, rtol=1e-9)
        assert abs(estimate.value - value) <= estimate.error


class ScaleFirst(br.Distribution):
    scale: float = br.parameter(0.0)
    shape: float = br.parameter(0.0)

    def log_survival(self, t):
        return -jnp.exp(self.shape * (jnp.log(t) - jnp.log(self.scale)))


@pytest.mark.parametrize("family", [br.Weibull, ScaleFirst])
def test_a_mean_diverges_where_small_shapes_leave_the_scale_to_a_heavy_prior(family):
    heavy = family.with_priors(shape=priors.Gamma(3, 0.7), scale=priors.InverseGamma(0.9, 200))
    post = br.posterior(heavy, ended_at(1e3))
    assert post.estimate("scale").status == br.Status.DOES_NOT_EXIST
    assert post.variance("shape").ok and post.reliability(50.0).ok


def test_a_proper_prior_gives_a_posterior_where_no_mle_exists():
    # Units suspended so early say nothing, so the posterior is the prior.
    post = br.posterior(MODEL, ended_at(1e-200))
    assert post.ok
    assert_allclose(post.estimate("scale").value, 100, rtol=1e-4)
    for failed in (np.ones(30), np.arange(30) == 29):
        assert br.posterior(MODEL, br.Lifetimes(np.full(30, 80.0), failed)).estimate("scale").ok
