import csv

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from numpy.testing import assert_allclose
from scipy import optimize, stats

import bayesrel_jax as br
from bayesrel_jax import designs


class OwnWeibull(br.Distribution):
    """Written carelessly, and with a rate whose size depends wildly on the unit of time."""

    shape: float = br.parameter(0.0)
    rate: float = br.parameter(0.0)

    def log_survival(self, t):
        return -self.rate * t**self.shape

    def log_density(self, t):
        return jnp.log(self.rate * self.shape * t ** (self.shape - 1)) + self.log_survival(t)

    def quantile(self, p):
        return (-jnp.log1p(-p) / self.rate) ** (1 / self.shape)


def padded(data):
    """The same data in 64 rows, so that tests share one compilation."""
    both = br.Lifetimes.stack([data, br.Lifetimes(np.ones(64))])
    return jax.tree.map(lambda column: column[0], both)


def heavily_censored(unit=1.0):
    times = np.arange(1.0, 7.0) * unit
    return padded(br.Lifetimes(times, [1, 1, 1, 1, 1, 0], counts=[1, 1, 1, 1, 1, 100]))


def read(shared, name):
    with (shared / "data" / f"life_{name}.csv").open() as file:
        rows = [(float(r["time"]), r["status"] == "F", r["count"]) for r in csv.DictReader(file)]
    times, failed, counts = zip(*rows, strict=True)
    return padded(br.Lifetimes(times, failed, counts=[int(count) for count in counts]))


fit_own = jax.jit(lambda data: br.mle(OwnWeibull, data))
fit_gamma = jax.jit(lambda data: br.mle(br.Gamma, data))
FITS = [lambda data: br.mle(br.Weibull, data), fit_own, fit_gamma]


@pytest.mark.parametrize("unit", [1.0, 1e6, 1e-6])
def test_heavy_censoring_in_any_unit(unit):
    data = heavily_censored(unit)
    fit, own = br.mle(br.Weibull, data), fit_own(data)
    assert_allclose([fit.model.shape, fit.model.scale / unit], [1.215545, 71.8322], rtol=5e-7)
    # The general search differentiates the likelihood; the profile fit has formulas.
    assert_allclose(own.model.shape, fit.model.shape, rtol=1e-10)
    assert_allclose(own.standard_errors["shape"], fit.standard_errors["shape"], rtol=1e-9)
    assert_allclose(own.log_likelihood, fit.log_likelihood, rtol=1e-12)
    theta = br.mle(br.WeibullTheta, data)
    slope = np.diag([1, -(float(own.model.rate) ** -2)])
    assert_allclose(theta.model.theta * own.model.rate, 1, rtol=1e-9)
    assert_allclose(theta.covariance, slope @ np.asarray(own.covariance) @ slope, rtol=1e-8)


@pytest.mark.parametrize("fit", FITS)
@pytest.mark.parametrize(
    "data",
    [
        br.Lifetimes([3.0, 4.0, 5.0], [0, 0, 0]),
        br.Lifetimes([0.7, 0.7, 0.7]),
        br.Lifetimes([3.0, 4.0, 5.0], [0, 0, 1]),
        br.Lifetimes([5e6]),
    ],
    ids=["no failures", "all equal", "only the last fails", "one unit"],
)
def test_no_finite_maximum(fit, data):
    result = fit(padded(data))
    assert result.status == br.Status.NO_FINITE_MLE
    assert np.isnan([result.model.shape, result.standard_errors["shape"]]).all()


@given(st.integers(0, 2**32 - 1), st.floats(0.3, 6.0), st.integers(-6, 6), st.integers(3, 60))
def test_the_general_search_agrees_with_the_profile(seed, shape, power, n):
    lives = np.random.default_rng(seed).weibull(shape, n + 4) * 10.0**power
    end = np.sort(lives)[n // 2 + 3]
    data = padded(br.Lifetimes(np.minimum(lives, end), lives <= end))
    assert_allclose(fit_own(data).model.shape, br.mle(br.Weibull, data).model.shape, rtol=1e-8)


def test_published_answers(shared):
    fit = br.mle(br.Weibull, read(shared, "shock_absorber"))
    shape, scale, *_ = model = [float(x) for x in jax.tree.leaves(fit.model)]
    assert_allclose([shape, fit.standard_errors["shape"]], [3.1605, 0.73082], rtol=2e-5)
    lives = jax.jit(lambda m: (m.quantile(0.1), m.mean()))(br.Weibull(*model))
    assert_allclose([scale, *lives], [27719, 13600, 24812], atol=0.5)
    fit = br.mle(br.Weibull, read(shared, "bearing_cage"))
    got = [fit.model.shape, fit.model.scale, fit.log_likelihood]
    assert_allclose(got, [2.035319, 11792.178, -76.436896], rtol=3e-7)
    for name, printed in (
        ("ball_bearings", [4.025, 17.944]),
        ("locomotive_controls", [3.283, 54.18]),
    ):
        model = fit_gamma(read(shared, name)).model
        assert_allclose([model.shape, model.scale], printed, rtol=2e-4)


def test_censored_gamma_is_a_root_of_scipys_score():
    model = fit_gamma(heavily_censored()).model

    def log_likelihood(x):
        peer = stats.gamma(model.shape * np.exp(x[0]), scale=model.scale * np.exp(x[1]))
        return peer.logpdf(np.arange(1, 6)).sum() + 100 * peer.logsf(6)

    for step in 1e-5 * np.eye(2):
        assert abs(log_likelihood(step) - log_likelihood(-step)) < 1e-12


def test_interval_censoring_and_a_ridge():
    lower, upper = [0.0, 2.0, 3.0, 4.0, 6.0], [2.5, 5.0, 3.0, 9.0, np.inf]
    fit = br.mle(br.Weibull, br.Lifetimes.from_intervals(lower, upper))
    peer = stats.CensoredData(uncensored=[3.0], left=[2.5], right=[6.0], interval=[[2, 5], [4, 9]])
    shape, _, scale = stats.weibull_min.fit(peer, floc=0)
    assert_allclose([fit.model.shape, fit.model.scale], [shape, scale], rtol=1e-4)
    # One inspection of every unit fixes one point of the curve, and so not two parameters.
    once = br.Lifetimes.from_intervals([0.0, 0.0, 4.0, 4.0, 4.0], [4.0, 4.0] + [np.inf] * 3)
    assert br.mle(br.Weibull, once).status == br.Status.NO_FINITE_MLE


def test_left_truncation_and_a_free_location_match_scipy():
    t = stats.weibull_min.rvs(2.5, 10, 30, size=150, random_state=0)
    fit = br.mle(br.Weibull, br.Lifetimes(t), location=None)
    shape, location, scale = stats.weibull_min.fit(t, 2.5, loc=9, scale=30)
    assert_allclose(jax.tree.leaves(fit.model), [shape, scale, location], rtol=1e-4)

    late = t[t > 30]
    fit = br.mle(br.Weibull, br.Lifetimes(late, entry=np.full(late.size, 30.0)))

    def cost(x):
        peer = stats.weibull_min(x[0], scale=x[1])
        return np.sum(peer.logsf(30) - peer.logpdf(late))

    best = optimize.minimize(cost, [3, 40], method="Nelder-Mead", tol=1e-7)
    assert_allclose([fit.model.shape, fit.model.scale], best.x, rtol=1e-6)


@pytest.mark.parametrize("family", [br.Weibull, br.Gamma, br.LogNormal])
def test_float32(family):
    data = heavily_censored(1e6)
    expected = fit_gamma(data) if family is br.Gamma else br.mle(family, data)
    with jax.enable_x64(False):
        got = jax.tree.leaves(br.mle(family, data).model)
    assert_allclose(got, jax.tree.leaves(expected.model), rtol=1e-4)


def test_closed_forms():
    t = np.array([12.0, 30.0, 41.0, 55.0, 80.0])
    exponential = br.mle(br.Exponential, br.Lifetimes(t, [1, 1, 1, 0, 0], entry=t / 2))
    assert_allclose(exponential.model.scale, t.sum() / 6)
    assert_allclose(exponential.standard_errors["scale"], t.sum() / 6 / np.sqrt(3))
    johnson = br.mle(br.JohnsonSB, br.Lifetimes(t), location=2.0, scale=85.0)
    y = np.log((t - 2) / (87 - t))
    gamma, delta = -y.mean() / y.std(), 1 / y.std()
    assert_allclose([johnson.model.gamma, johnson.model.delta], [gamma, delta])
    assert_allclose(johnson.log_likelihood, stats.johnsonsb.logpdf(t, gamma, delta, 2, 85).sum())
    information = np.array([[5, y.sum()], [y.sum(), 5 / delta**2 + y @ y]])
    assert_allclose(johnson.covariance, np.linalg.inv(information))


def test_bounds_that_move_with_the_data():
    t = stats.johnsonsb.rvs(0.3, 0.8, 10, 80, size=200, random_state=0)
    fit = br.mle(br.JohnsonSB, br.Lifetimes(t))
    peer = stats.johnsonsb.fit(t, 0.3, 0.8, loc=9, scale=82)
    assert_allclose(jax.tree.leaves(fit.model), peer, rtol=1e-3)


def test_derivatives_with_respect_to_the_data():
    data = heavily_censored()
    direction = np.random.default_rng(0).normal(size=64)

    for family in (br.Weibull, OwnWeibull):

        def outputs(h, family=family):
            lives = br.Lifetimes(data.times + h * direction, data.failed, counts=data.counts)
            fit = br.mle(family, lives)
            return fit.model.shape + fit.standard_errors["shape"] + fit.log_likelihood

        both = jax.jit(jax.value_and_grad(outputs))
        assert_allclose(both(0.0)[1], (both(1e-5)[0] - both(-1e-5)[0]) / 2e-5, rtol=1e-7)


def test_many_tiny_samples_count_their_failures():
    def replicate(key):
        data = designs.TypeI(2, 1.0).simulate(key, br.Weibull(1.5, 1.0))
        return br.mle(br.Weibull, data).status, data.failures

    status, failures = jax.jit(jax.vmap(replicate))(jax.random.split(jax.random.key(0), 100_000))
    expected = np.where(np.asarray(failures) == 0, br.Status.NO_FINITE_MLE, br.Status.OK)
    np.testing.assert_array_equal(status, expected)


def test_bad_values_under_a_trace_give_a_status():
    def fit(first, location):
        return br.mle(br.Weibull, br.Lifetimes(jnp.array([first, 5, 7])), location=location).status

    got = jax.jit(jax.vmap(fit))(np.array([2.0, -1, 2, 2]), np.array([1.0, 0, np.nan, 2]))
    names = ["OK", "INVALID_DATA", "INVALID_PARAMETER", "IMPOSSIBLE_DATA"]
    assert [br.Status(int(code)).name for code in got] == names
