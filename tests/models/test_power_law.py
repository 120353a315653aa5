import math

import equinox as eqx
import jax
import mpmath
import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from scipy import stats

import bayesrel_jax as br
from bayesrel_jax.models.power_law import PowerLawInLogs, adjusted
from bayesrel_jax.papers.crow import TIMES

EVENTS = br.Events([1.0, 4.0, 4.0, 9.0], end=12.0)
FLEET = br.Fleet([EVENTS, br.Events([2.0]), br.Events([], 20.0, count=0)])
GROUPED = br.GroupedEvents([0, 7, 2, 30], [2, 12, 9, 30], [3, 0, 4, 0])
NOTHING = br.Events([], 5.0, count=0)
log_likelihood = eqx.filter_jit(br.PowerLaw.log_likelihood)


@jax.jit
def curves(model, t, start):
    names = ("intensity", "mtbf", "cumulative_mtbf", "expected_failures", "reliability")
    values = [getattr(model, name)(t) for name in names]
    return [*values, model.expected_failures(t, start), model.lam]


@given(st.floats(0.1, 5), st.floats(-30, 30), st.floats(-3, 1), st.floats(-12, -0.01))
def test_curves_against_multiple_precision(beta, log_theta, log_age, log_gap):
    theta = 10**log_theta
    t = theta * math.exp(log_age)
    start = t * (1 - 10**log_gap)
    with mpmath.workdps(40):
        b, scale, age = map(mpmath.mpf, (beta, theta, t))
        mean = (age / scale) ** b
        exact = [b * mean / age, age / mean / b, age / mean, mean, mpmath.exp(-mean)]
        exact += [mean - (start / scale) ** b, scale**-b]
    got = curves(br.PowerLaw(beta, theta), t, start)
    np.testing.assert_allclose(got, np.array(exact, float), rtol=1e-10)


@pytest.mark.parametrize(("beta", "intensity"), [(0.5, math.inf), (1.0, 0.25), (2.0, 0.0)])
def test_curves_at_age_zero(beta, intensity):
    rate, _, _, mean, reliability, between, _ = curves(br.PowerLaw(beta, 4.0), 0.0, 0.0)
    assert (rate, mean, reliability, between) == pytest.approx((intensity, 0, 1, 0))


def test_bad_ages_raise_or_give_nan():
    model = br.PowerLaw(0.5, 4.0)
    with pytest.raises(ValueError, match=r"t\[1\] is -1.0"):
        model.intensity([1.0, -1.0])
    with pytest.raises(ValueError, match="cannot come before start"):
        model.reliability(1.0, start=2.0)
    assert np.isnan(curves(model, -1.0, 0.0)[:-1]).all()
    assert np.isnan(curves(model, 1.0, 2.0)[-2])


def test_curves_survive_a_theta_that_underflows():
    rate, *_ = curves(PowerLawInLogs(1e-20, -3e20), 10.0, 0.0)
    assert float(rate) * 1e20 == pytest.approx(math.exp(3) / 10, rel=1e-13)


def test_time_to_mtbf():
    time = jax.jit(lambda model: model.time_to_mtbf(40.0))
    assert time(br.PowerLaw(0.5, 4.0)) == pytest.approx(100.0, rel=1e-14)
    assert time(br.PowerLaw(1.0, 4.0)) == math.inf


def test_log_likelihoods_against_their_definitions():
    beta, theta = 0.7, 1.9
    model = br.PowerLaw(beta, theta)

    def history(times, ends):
        rates = beta / theta * (np.array(times) / theta) ** (beta - 1)
        return np.log(rates).sum() - np.sum((np.array(ends) / theta) ** beta)

    means = (GROUPED.end / theta) ** beta - (GROUPED.start / theta) ** beta
    for data, expected in [
        (EVENTS, history([1, 4, 4, 9], [12])),
        (FLEET, history([1, 4, 4, 9, 2], [12, 2, 20])),
        (GROUPED, stats.poisson.logpmf(GROUPED.counts, means).sum()),
        (NOTHING, history([], [5])),
    ]:
        assert log_likelihood(model, data) == pytest.approx(expected, rel=1e-14)


@pytest.mark.parametrize(("x64", "decades"), [(True, 300), (False, 37)])
def test_the_log_likelihood_is_never_nan(x64, decades):
    beta, theta = (x.ravel() for x in np.meshgrid(*[np.logspace(-decades, decades, 41)] * 2))

    def probe(beta, theta):
        model = br.PowerLaw(beta, theta)
        return [model.log_likelihood(data) for data in (EVENTS, FLEET, GROUPED, NOTHING)]

    with jax.enable_x64(x64):
        assert np.all(np.array(jax.jit(jax.vmap(probe))(beta, theta)) < math.inf)


def test_the_adjusted_theta():
    theta = jax.jit(lambda beta: adjusted(beta, br.Events(TIMES)).theta)(0.501)
    assert theta == pytest.approx(3256.3 / 40 ** (1 / 0.501), rel=1e-14)


def test_other_data_are_refused():
    with pytest.raises(TypeError, match="takes Events"):
        br.PowerLaw(1.0, 1.0).log_likelihood(br.Lifetimes([1.0]))
