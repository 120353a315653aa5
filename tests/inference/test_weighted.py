import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy import stats

import bayesrel_jax as br
from bayesrel_jax.inference.targets import Quantity
from bayesrel_jax.inference.weighted import expect, expect_values
from bayesrel_jax.numerics.expectations import LogMeanExp, Mean, Probability, Quantile, Variance

DRAWS, COPIES = 2000, 200
PEER = stats.gamma(9.0, scale=0.1)
PROPOSAL = stats.gamma(5.0, scale=0.2)


def columns(values, expectation, log_weights=None):
    """The expectation from each of many independent samples, one a row."""
    log_weights = np.zeros_like(values) if log_weights is None else log_weights
    return many(values, expectation, log_weights)


@eqx.filter_jit
def many(values, expectation, log_weights):
    return jax.vmap(lambda x, w: expect_values(Quantity(x, None), expectation, w))(
        values, log_weights
    )


@pytest.mark.parametrize(
    ("expectation", "exact"),
    [
        (Mean(), 0.9),
        (LogMeanExp(2.0), -9 * np.log(0.8)),
        (LogMeanExp(1e-20), 0.9e-20),
        (Variance(), 0.09),
        (Quantile(0.9), PEER.ppf(0.9)),
        (Probability(0.7), PEER.cdf(0.7)),
    ],
)
def test_values_are_right_and_standard_errors_honest(expectation, exact):
    x = PROPOSAL.rvs((COPIES, DRAWS), random_state=0)
    got = columns(x, expectation, PEER.logpdf(x) - PROPOSAL.logpdf(x))
    z = np.asarray((got.value - exact) / got.error)
    assert abs(z.mean()) < 4 / np.sqrt(COPIES)
    assert abs(z.std() - 1) < 4 / np.sqrt(2 * COPIES)


def test_a_mean_that_diverges_is_refused_but_an_indicator_is_not():
    u = np.random.default_rng(0).uniform(size=(COPIES, DRAWS))
    assert np.all(columns(1 / u, Mean()).status == br.Status.FEW_EFFECTIVE_DRAWS)
    assert np.all(columns(1.0 * (u < 0.04), Mean()).ok)
    assert np.all(columns(np.full_like(u, 0.1), Mean()).ok)
    assert not np.any(columns(u, Mean(), np.where(np.arange(DRAWS) < 9, 0 * u, -np.inf)).ok)


def test_curves_of_draws_keep_their_shape_and_domain():
    rates = PEER.rvs(DRAWS, random_state=1)
    draws = jax.vmap(br.Exponential)(jnp.asarray(1 / rates))
    t = np.array([0.0, 1e-20, 1.0])
    odds = expect(draws, br.Curve("reliability", t), Mean(scale="odds"))
    assert odds.status[0] == br.Status.OUTSIDE_DOMAIN
    assert_allclose(odds.value[1:], np.mean(1 / np.expm1(np.outer(t[1:], rates)), axis=1))


def test_a_mean_that_one_draw_carries_is_refused():
    x = PEER.rvs((COPIES, DRAWS), random_state=2)
    # E exp(-1000 x) is 101^-9, all of it from below the least draw.
    for got in columns(np.exp(-1000 * x), Mean()), columns(x, LogMeanExp(-1000.0)):
        assert np.all(got.status == br.Status.FEW_EFFECTIVE_DRAWS)


def test_quantiles_and_probabilities_have_the_slopes_of_the_true_ones():
    # Weighted to be normal with mean `tilt`, x + stretch y has the deviation √(1 + stretch²).
    x, y = np.random.default_rng(3).normal(size=(2, COPIES, DRAWS))

    def answers(point, x, y):
        tilt, stretch, p, bound = point
        g = Quantity(x + stretch * y, None)
        asked = Quantile(p), Probability(bound)
        return jnp.stack([expect_values(g, one, tilt * x).value for one in asked])

    point = jnp.array([0.0, 1.0, 0.8, 1.0])
    slopes = jax.jit(jax.vmap(jax.jacrev(answers), (None, 0, 0)))(point, x, y)
    sd, z = np.sqrt(2), stats.norm.ppf(0.8)
    density = stats.norm.pdf(1.0, scale=sd)
    exact = [[1, z / sd, sd / stats.norm.pdf(z), 0], [-density, -density / 2, 0, density]]
    # The window's bias is about 2% at this size, and the mean of the copies adds about 1%.
    assert_allclose(np.mean(slopes, axis=0), exact, rtol=0.05)
