import math

import jax
import numpy as np
import pytest
from scipy import optimize

import bayesrel_jax as br
from bayesrel_jax.data.statistics import PowerLawStatistics
from bayesrel_jax.papers.crow import TIMES

CROW = br.Events(TIMES)
FLEET = br.Fleet.from_rows([1, 4, 4, 9, 2, 3], [0, 0, 0, 0, 1, 2], [12, 2, 20])
GROUPED = br.GroupedEvents([0, 7, 2, 30], [2, 12, 9, 30], [3, 1, 4, 0])


def log_likelihood(data, beta, theta):
    if isinstance(data, br.GroupedEvents):
        means = ((data.end / theta) ** beta - (data.start / theta) ** beta)[:3]
        return np.sum(data.counts[:3] * np.log(means) - means) - math.log(6 * 24)
    ends = data.ends if isinstance(data, br.Fleet) else data.times[-1]
    rates = beta / theta * (data.times / theta) ** (beta - 1)
    return np.log(rates).sum() - np.sum((ends / theta) ** beta)


def test_crow():
    fit = br.mle(br.PowerLaw, CROW)
    assert (fit.model.beta, fit.model.theta) == pytest.approx((0.4897527, 1.7440688), abs=5e-8)


@pytest.mark.parametrize("known", [{}, {"theta": 1.5}, {"beta": 0.6}], ids=str)
@pytest.mark.parametrize("data", [CROW, FLEET, GROUPED], ids=lambda data: type(data).__name__)
def test_the_fit_and_its_covariance_against_finite_differences(data, known):
    fit = br.mle(br.PowerLaw, data, **known)
    names = [name for name in ("beta", "theta") if name not in known]
    peak = np.array([getattr(fit.model, name) for name in names])

    def f(x):
        return log_likelihood(data, **known, **dict(zip(names, x, strict=True)))

    # A complex step gives the score to rounding.
    def score(x):
        return np.array([f(x + 1e-30j * e).imag * 1e30 for e in np.eye(len(x))])

    hessian = [(score(peak + h) - score(peak - h)) / 2e-6 for h in 1e-6 * np.eye(len(peak))]
    covariance = np.linalg.inv(-np.array(hessian))
    assert fit.log_likelihood == pytest.approx(f(peak), rel=1e-13)
    np.testing.assert_allclose(score(peak), 0, atol=1e-10)
    np.testing.assert_allclose(fit.covariance, covariance, rtol=1e-6)
    errors = [fit.standard_errors[name] for name in names]
    np.testing.assert_allclose(errors, np.sqrt(np.diag(covariance)), rtol=1e-6)


@pytest.mark.parametrize(("x64", "tolerance"), [(True, 1e-12), (False, 1e-5)])
def test_the_root_with_theta_known_converges_everywhere(x64, tolerance):
    grid = np.meshgrid([1, 3, 40, 1e5, 1e9], np.logspace(-3, 3, 40), [-30, -0.01, 0, 0.01, 1, 30])
    n, mean_ratio, span = (x.ravel() for x in grid)

    def solve(n, mean_ratio, span):
        data = PowerLawStatistics(n, span, n * mean_ratio, True)
        return br.mle(br.PowerLaw, data, theta=1.0).model.beta

    def exact(n, mean_ratio, span):
        def score(u):
            return math.exp(-u) + span - mean_ratio - span * math.exp(math.exp(u) * span) / n

        return math.exp(optimize.brentq(score, -20, math.log(100 / max(span, 1e-3)), xtol=1e-15))

    with jax.enable_x64(x64):
        beta = jax.jit(jax.vmap(solve))(n, mean_ratio, span)
    np.testing.assert_allclose(beta, np.vectorize(exact)(n, mean_ratio, span), rtol=tolerance)


def grouped(start, counts):
    return br.GroupedEvents(start, np.add(start, 1), counts)


@pytest.mark.parametrize(
    ("data", "known"),
    [
        (br.Events([3.0]), {}),
        (br.Events([3.0, 3.0, 3.0]), {}),
        (br.Events([3.0, 3.0]), {"theta": 3.0}),
        (br.Events([], 3.0, count=0), {"beta": 1.0}),
        (br.Fleet.from_rows([20, 20], [2, 2], [12, 2, 20]), {}),
        (br.Fleet.from_rows([], [], [12, 2, 20]), {}),
        (grouped([0, 1, 2, 3], [0, 0, 0, 9]), {}),
        (grouped([0, 1, 2, 3], [9, 0, 0, 0]), {}),
        (grouped([1, 2, 3, 4], [90, 5, 1, 0]), {}),  # Falls faster than 1/t.
        (grouped([2, 2, 2, 2], [4, 5, 1, 2]), {}),
    ],
)
def test_no_finite_estimate(data, known):
    fit = br.mle(br.PowerLaw, data, **known)
    assert fit.status == br.Status.NO_FINITE_MLE
    assert np.isnan([fit.log_likelihood, *fit.standard_errors.values()]).all()
    assert all(np.isnan(getattr(fit.model, name)) for name in fit.standard_errors)


def test_nearly_all_in_one_interval_still_has_an_estimate():
    fit = br.mle(br.PowerLaw, br.GroupedEvents([0, 1, 5, 5], [1, 2, 5, 5], [1, 99_999, 0, 0]))
    assert fit.model.beta == pytest.approx(math.log2(1e5), rel=1e-10)


@pytest.mark.parametrize("unit", [1e-250, 1e250])
def test_any_unit_of_time(unit):
    fit = jax.device_get(br.mle(br.PowerLaw, FLEET))
    scaled = br.mle(
        br.PowerLaw, br.Fleet.from_rows(FLEET.times * unit, FLEET.system, FLEET.ends * unit)
    )
    assert scaled.model.beta == pytest.approx(fit.model.beta, rel=1e-12)
    assert scaled.standard_errors["theta"] / unit == pytest.approx(fit.standard_errors["theta"])


def test_vmap_and_grad_through_a_fleet():
    def beta(end):
        fit = br.mle(br.PowerLaw, br.Fleet.from_rows(FLEET.times, FLEET.system, [end, 2, 20]))
        return fit.model.beta, fit.status

    ends = np.array([12.0, 12.0 + 1e-5, 12.0 - 1e-5, 5.0])
    (values, status), slopes = jax.jit(jax.vmap(jax.value_and_grad(beta, has_aux=True)))(ends)
    assert status.tolist() == [0, 0, 0, br.Status.INVALID_DATA]
    assert slopes[0] == pytest.approx(float(values[1] - values[2]) / 2e-5, rel=1e-7)
