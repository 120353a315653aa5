"""Whatever takes a fleet counts each system only from the start of its observation."""

import jax
import numpy as np
import pytest
from scipy import integrate, optimize, stats

import bayesrel_jax as br
from bayesrel_jax.study.storage.fingerprint import digest

TIMES, SYSTEM = np.array([120.0, 400, 650, 820]), np.array([0, 0, 1, 1])
STARTS, ENDS = np.array([0.0, 500]), np.array([900.0, 1000])
FLEET = br.Fleet.from_rows(TIMES, SYSTEM, ENDS, starts=STARTS)


def log_likelihood(beta, theta, starts=STARTS, ends=ENDS):
    exposure = np.sum((ends / theta) ** beta - (starts / theta) ** beta)
    return np.sum(np.log(beta / theta * (TIMES / theta) ** (beta - 1))) - exposure


def profile(beta, ends=ENDS):
    return log_likelihood(beta, (np.sum(ends**beta - STARTS**beta) / 4) ** (1 / beta), ends=ends)


def test_the_likelihood_with_padding_and_under_a_trace():
    @jax.jit
    def traced(starts):
        fleet = br.Fleet.from_rows(TIMES, SYSTEM, [*ENDS, 0.0], starts=starts)
        return br.PowerLaw(0.7, 200.0).log_likelihood(fleet), fleet.valid

    assert traced(np.array([0, 500.0, 0])) == (pytest.approx(log_likelihood(0.7, 200.0)), True)
    assert not traced(np.array([0, 700.0, 0]))[1]


def test_a_common_end_does_not_make_the_bounds_exact():
    ends = np.array([1000.0, 1000])
    systems = [br.Events(TIMES[:2], 1000.0), br.Events(TIMES[2:], 1000.0)]
    beta = br.growth(br.Fleet(systems, starts=STARTS)).beta
    peak = optimize.minimize_scalar(lambda b: -profile(b, ends), (0.5, 1.0), tol=1e-10).x
    assert (beta.estimate, beta.method) == (pytest.approx(peak, rel=1e-6), "likelihood ratio")
    falls = [2 * (profile(peak, ends) - profile(end, ends)) for end in (beta.lower, beta.upper)]
    np.testing.assert_allclose(falls, stats.chi2.ppf(0.95, 1), rtol=1e-8)


def test_a_fleet_with_no_starts_keeps_the_fingerprint_of_version_1():
    assert digest(br.Fleet.from_rows([1.0], [0], [2.0])).startswith("41c9841bb105")
    assert digest(FLEET) != digest(br.Fleet.from_rows(TIMES, SYSTEM, ENDS))


def test_trend_tests_count_from_each_start():
    found = br.growth(FLEET)
    laplace = (TIMES.sum() - 2 * 450 - 2 * 750) / np.sqrt(2 * (900**2 + 500**2) / 12)
    assert found.laplace.statistic == pytest.approx(laplace)
    handbook = 2 * np.log([900 / 120, 900 / 400, 500 / 150, 500 / 320]).sum()
    assert found.mil_hdbk_189.statistic == pytest.approx(handbook)
    assert found.goodness_of_fit == br.growth(br.Events(TIMES[:2], 900.0)).goodness_of_fit


def test_the_posterior_mean():
    model = br.PowerLaw.with_priors(beta=br.priors.Gamma(3.0, 0.4), theta=br.priors.Jeffreys())

    def density(b):  # with θ integrated out, up to a constant
        marginal = b**3 * np.prod(TIMES**b) / np.sum(ENDS**b - STARTS**b) ** 4
        return stats.gamma.pdf(b, 3.0, scale=0.4) * marginal

    def moment(k):
        return integrate.quad(lambda b: b**k * density(b), 0, 20, epsabs=0)[0]

    mean = br.posterior(model, FLEET).estimate("beta").value
    assert float(mean) == pytest.approx(moment(1) / moment(0), rel=1e-6)


def test_plots_share_a_failure_among_the_systems_then_observed():
    line = br.plots.cumulative_failures(FLEET).lines[0]
    assert line.get_ydata().tolist() == [0, 1, 2, 2.5, 3, 3]
    unseen = br.Fleet.from_rows([100.0, 650], [0, 1], [200.0, 1000], starts=STARTS)
    counts = br.plots.cumulative_failures(unseen).lines[0].get_ydata()
    np.testing.assert_array_equal(counts, [0, 1, np.nan, np.nan])
    assert br.plots.intensity(unseen).lines[0].get_ydata()[0] == pytest.approx(2 / 700)
    late = br.Fleet.from_rows([650.0], [0], [1000.0], starts=[500.0])
    axes = br.plots.duane(late)
    axes.figure.draw_without_rendering()
    assert axes.get_ylim()[0] > 0
