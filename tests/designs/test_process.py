import jax
import numpy as np
import pytest
from scipy import stats

import bayesrel_jax as br
from bayesrel_jax import priors
from bayesrel_jax.designs.process import FailureTruncated, TimeTruncated

DRAWS = 10_000
MODEL = br.PowerLaw(beta=0.7, theta=2.0)


def simulate(design, model=MODEL):
    keys = jax.random.split(jax.random.key(0), DRAWS)
    return jax.jit(jax.vmap(lambda key: design.simulate(key, model)))(keys)


def plain_histories(length):
    arrivals = np.random.default_rng(0).exponential(size=(DRAWS, length)).cumsum(axis=1)
    return 2.0 * arrivals ** (1 / 0.7)


def assert_alike(ours, theirs):
    assert stats.ks_2samp(ours, theirs, method="asymp").pvalue > 1e-3


@pytest.mark.parametrize(("n", "x64"), [(1, True), (5, True), (40, False)])
def test_failure_truncated_histories_match_plain_simulation(n, x64):
    with jax.enable_x64(x64):
        data = simulate(FailureTruncated(n))
    times, plain = np.asarray(data.times, float), plain_histories(n)
    assert isinstance(data, br.Events) and data.end is None
    assert np.all(np.diff(times) >= 0)
    for i in {0, n // 2, n - 1}:
        assert_alike(times[:, i], plain[:, i])
        assert_alike(times[:, i] / times.sum(axis=1), plain[:, i] / plain.sum(axis=1))
    statistics, tolerance = data._statistics(), 1e-12 if x64 else 1e-5
    np.testing.assert_allclose(statistics.log_end, np.log(times[:, -1]), atol=tolerance)
    ratios = np.log(times[:, -1:] / times).sum(axis=1)
    np.testing.assert_allclose(statistics.log_ratio_sum, ratios, rtol=tolerance)


def test_time_truncated_histories_match_plain_simulation():
    data = simulate(TimeTruncated(end=12.0))
    times, plain = np.asarray(data.times), np.minimum(plain_histories(40), 12.0)
    assert np.all(data.statistics.valid) and np.any(data.count == 0)
    assert np.all(np.diff(times) >= 0)
    assert_alike(data.count, np.sum(plain < 12.0, axis=1))
    np.testing.assert_array_equal(data.count, np.sum(times < 12.0, axis=1))
    for i in (0, 2, 5):
        assert_alike(times[:, i], plain[:, i])
    ratios = np.log(12.0 / times).sum(axis=1)
    np.testing.assert_allclose(data.statistics.log_ratio_sum, ratios, rtol=1e-10)
    assert_alike(ratios, np.log(12.0 / plain).sum(axis=1))


def test_a_history_that_does_not_fit_is_invalid_and_never_cut():
    data = simulate(TimeTruncated(end=12.0, capacity=4))
    lost, share = ~np.asarray(data.statistics.valid), stats.poisson.sf(4, 6**0.7)
    assert abs(lost.mean() - share) < 4 * np.sqrt(share * (1 - share) / DRAWS)
    assert np.all(np.isnan(data.times[lost])) and np.all(np.isfinite(data.times[~lost]))
    with pytest.raises(ValueError, match="more than 4 failures"):
        TimeTruncated(end=1e4, capacity=4).simulate(jax.random.key(0), MODEL)


def test_the_capacity_follows_the_truth():
    design = TimeTruncated(end=2e6)
    assert design._sized(MODEL).capacity == 2**15 - 1  # 15,849 failures are expected
    drawn = br.PowerLaw.with_priors(beta=priors.LogNormal(np.log(0.3), 0.1), theta=2.0)
    assert design._sized(drawn).capacity == 2**10 - 1  # β = 0.435 expects 408


def test_statistics_alone_cost_no_times():
    def fit(key):
        return br.mle(br.PowerLaw, FailureTruncated(777).simulate(key, MODEL)).model.beta

    assert "[777]" not in jax.jit(fit).lower(jax.random.key(0)).compile().as_text()


@pytest.mark.parametrize("size", [0, -1, 2.5, True, "3"])
def test_bad_sizes_are_named(size):
    with pytest.raises(ValueError, match=f"n is {size!r}"):
        FailureTruncated(size)
    with pytest.raises(ValueError, match=f"capacity is {size!r}"):
        TimeTruncated(1.0, capacity=size)


def test_only_a_power_law_is_simulated():
    with pytest.raises(TypeError, match="simulates a PowerLaw"):
        FailureTruncated(3).simulate(jax.random.key(0), priors.Jeffreys())
