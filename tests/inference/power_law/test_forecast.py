"""Under the prior 1/(βθ), β is Gamma(n - 1, rate S) and E N(T) is Gamma(n), independently."""

import math

import numpy as np
import pytest
from scipy import stats

import bayesrel_jax as br
from bayesrel_jax import priors
from bayesrel_jax.papers.crow import TIMES

N, T = len(TIMES), TIMES[-1]
S = np.log(T / np.array(TIMES)).sum()
BETA = stats.gamma(N - 1, scale=1 / S)


@pytest.fixture(scope="module")
def forecast():
    model = br.PowerLaw.with_priors(beta=priors.Jeffreys(), theta=priors.Jeffreys())
    return br.Forecast(br.posterior(model, br.Events(TIMES)), T)


def at_most(count, duration):
    return BETA.expect(lambda beta: stats.nbinom.cdf(count, N, (1 + duration / T) ** -beta))


def test_the_expected_count_of_a_fleet(forecast):
    def total(age):
        return N * (1 - math.log(age / T) / S) ** (1 - N)

    fleet = br.Forecast(forecast.posterior, [T, 100.0, 0.0])
    exact = total(T + 500) - total(T) + total(600) - total(100) + total(500)
    assert float(fleet.expected_failures(500.0)) == pytest.approx(exact, rel=1e-8)


def test_counts(forecast, compilations):
    assert float(forecast.probability(2000.0, at_most=9)) == pytest.approx(at_most(9, 2000), 1e-7)
    compilations.clear()
    levels = [0.05, 0.5, 0.95]
    for level, count in zip(levels, forecast.failures(2000.0, levels).value.tolist(), strict=True):
        assert at_most(count - 1, 2000) < level <= at_most(count, 2000)
    assert not compilations


def test_the_next_failure(forecast):
    p = np.array([0.05, 0.5, 0.95])
    exact = T * np.expm1(S / N * ((1 - p) ** (1 / (1 - N)) - 1))
    np.testing.assert_allclose(forecast.next_failure(p).value, exact, rtol=1e-7)


def test_the_time_to_a_target_mtbf(forecast):
    age = T + float(forecast.time_to_mtbf(300.0, 0.8))
    reached = BETA.expect(lambda beta: stats.gamma.cdf(age / 300 / beta * (T / age) ** beta, N))
    assert reached == pytest.approx(0.8, rel=1e-6)
    assert float(forecast.time_to_mtbf(50.0, 0.8)) == 0


def test_a_target_out_of_reach_and_a_failed_posterior(forecast):
    model = br.PowerLaw.with_priors(beta=priors.Jeffreys(), theta=priors.Jeffreys())
    wearing = br.Forecast(br.posterior(model, br.Events(np.arange(1.0, 41) ** 0.5)), 40**0.5)
    assert wearing.time_to_mtbf(5.0).status == br.Status.UNDEFINED
    improper = br.Forecast(br.posterior(model, br.Events([2.0] * 40)), 2.0).next_failure()
    assert improper.status == br.Status.IMPROPER_POSTERIOR
    assert math.isnan(improper)


@pytest.mark.parametrize(
    ("ask", "message"),
    [
        (lambda f: br.Forecast(f.posterior, [1.0, -1.0]), r"age\[1\] is -1.0"),
        (lambda f: f.expected_failures(-1.0), "duration is -1.0"),
        (lambda f: f.probability(1.0, at_most=0.5), "at_most is 0.5"),
        (lambda f: f.next_failure(95), "probability is 95.0"),
        (lambda f: f.failures([1.0, 2.0]), "single number"),
        (lambda f: f.time_to_mtbf(0.0), "target is 0.0"),
    ],
)
def test_bad_arguments_are_named(forecast, ask, message):
    with pytest.raises(ValueError, match=message):
        ask(forecast)
