"""The general maximiser on users' families, against SciPy, on the host and compiled."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy import optimize, stats

import bayesrel_jax as br
from bayesrel_jax import Status, designs, estimators
from bayesrel_jax.data.lifetimes import padded
from bayesrel_jax.inference.likelihood.fit import fit_by_likelihood


class TwoNumbers(br.Distribution):
    a: float = br.parameter(0.0)
    b: float = br.parameter(0.0)


class Chen(TwoNumbers):
    def log_survival(self, t):
        return -self.b * jnp.expm1(t**self.a)


class LogLogistic(TwoNumbers):
    def log_survival(self, t):
        return -jnp.log1p((t / self.b) ** self.a)


class Burr(TwoNumbers):
    def log_survival(self, t):
        return -self.b * jnp.log1p(t**self.a)


class Gompertz(TwoNumbers):
    def log_survival(self, t):
        return -self.a / self.b * jnp.expm1(self.b * t)


class ExponentiatedExponential(TwoNumbers):
    def log_survival(self, t):
        return jnp.log1p(-((-jnp.expm1(-self.b * t)) ** self.a))


class Lomax(TwoNumbers):
    def log_survival(self, t):
        return -self.a * jnp.log1p(t / self.b)


class ChenPeer:
    """t^a is Gompertz."""

    def __init__(self, a, b):
        self.a, self.power = a, stats.gompertz(b)

    def ppf(self, p):
        return self.power.ppf(p) ** (1 / self.a)

    def logsf(self, t):
        return self.power.logsf(t**self.a)

    def logpdf(self, t):
        return self.power.logpdf(t**self.a) + np.log(self.a * t ** (self.a - 1))


# SciPy's form of each family, and parameters that make the times about as large as `unit`.
PEERS = {
    Chen: (ChenPeer, lambda unit: (0.7, 0.2) if unit < 1 else (0.1, 1e-3)),
    LogLogistic: (lambda a, b: stats.fisk(a, scale=b), lambda unit: (3.0, unit)),
    Burr: (stats.burr12, lambda unit: (1.0, 1 / unit) if unit < 1 else (0.5, 0.1)),
    Gompertz: (
        lambda a, b: stats.gompertz(a / b, scale=1 / b),
        lambda unit: (0.3 / unit, 1 / unit),
    ),
    ExponentiatedExponential: (
        lambda a, b: stats.exponweib(a, 1, scale=1 / b),
        lambda unit: (2.5, 1 / unit),
    ),
    Lomax: (lambda a, b: stats.lomax(a, scale=b), lambda unit: (0.8, unit)),
}
FAILED = np.arange(30) < 24


def fit_once(family, data):
    return fit_by_likelihood(family, data, {}, once=True)


def censored(peer, seed=1):
    times = peer.ppf(np.sort(np.random.default_rng(seed).random(30)))
    return br.Lifetimes(np.minimum(times, times[23]), FAILED)


@pytest.mark.parametrize("unit", [1e-9, 1e9])
@pytest.mark.parametrize("family", PEERS)
def test_the_fit_is_scipys_in_any_unit(family, unit):
    peer, truth = PEERS[family][0], PEERS[family][1](unit)
    data = censored(peer(*truth))

    def cost(x):
        model = peer(*np.exp(x))
        return -model.logpdf(data.times[FAILED]).sum() - model.logsf(data.times[~FAILED]).sum()

    best = optimize.minimize(cost, np.log(truth), method="Nelder-Mead", tol=1e-9)
    fit = fit_once(family, data)
    assert_allclose([fit.model.a, fit.model.b], np.exp(best.x), rtol=1e-5)
    assert_allclose(fit.log_likelihood, -best.fun, rtol=1e-12)


def test_the_compiled_search_agrees_with_the_host_on_padded_data_with_traced_counts():
    # In this unit, the highest starts lie on the plateau where the Gompertz is an exponential.
    samples = [censored(PEERS[Gompertz][0](3e8, 1e9), seed) for seed in range(8)]
    batch = br.Lifetimes.stack([padded(data) for data in samples])
    compiled = jax.jit(jax.vmap(lambda data: br.mle(Gompertz, data)))(batch)
    each = [fit_once(Gompertz, data) for data in samples]
    assert np.all(compiled.ok)
    assert_allclose(compiled.model.b, [fit.model.b for fit in each], rtol=1e-9)
    assert_allclose(compiled.covariance, [fit.covariance for fit in each], rtol=1e-7)


def test_a_formula_that_loses_digits_still_has_its_peak():
    peer = PEERS[ExponentiatedExponential][0](1e6, 1.0)  # the power magnifies rounding
    batch = br.Lifetimes.stack([censored(peer, seed) for seed in range(30)])
    fits = jax.jit(jax.vmap(lambda data: br.mle(ExponentiatedExponential, data)))(batch)
    # So large a power is Gumbel's distribution of a maximum.
    for i in np.flatnonzero(np.asarray(fits.ok))[:3]:
        times = batch.times[i]
        _, scale = stats.gumbel_r.fit(stats.CensoredData(times[FAILED], right=times[~FAILED]))
        assert_allclose(fits.model.b[i], 1 / scale, rtol=1e-3)
    assert np.mean(fits.ok) > 0.8


def test_a_hessian_spoiled_by_underflow_makes_no_peak():
    # With every time above 1, the likelihood rises for ever towards that of a Pareto distribution.
    times = 1.3 + 30 * stats.burr12(2.0, 1.5).rvs((40, 30), random_state=0)
    fits = jax.jit(jax.vmap(lambda t: br.mle(Burr, br.Lifetimes(t))))(times)
    assert np.all(fits.status == Status.NO_FINITE_MLE)


class Unidentified(TwoNumbers):
    def log_survival(self, t):
        return -self.a * self.b * t


class Uniform(br.Distribution):
    end: float = br.parameter(0.0)

    def log_survival(self, t):
        return jnp.log1p(-t / self.end)


@pytest.mark.parametrize(
    ("family", "status"),
    [
        (Lomax, Status.NO_FINITE_MLE),  # these times vary less than an exponential's
        (Unidentified, Status.NO_FINITE_MLE),
        (Uniform, Status.NOT_CONVERGED),  # the maximum is at the brink of an impossible region
    ],
)
def test_what_is_no_peak_is_a_status(family, status):
    fit = fit_once(family, br.Lifetimes(np.arange(1.0, 11.0)))
    assert fit.status == status
    assert np.isnan(fit.log_likelihood)


def test_a_likelihood_that_ignores_counts_gets_no_padding():
    class Plain(br.Exponential):
        def log_likelihood(self, data):
            return jnp.sum(-data.times / self.scale - jnp.log(self.scale))

    assert_allclose(br.mle(Plain, br.Lifetimes([1.0, 2.0, 6.0])).model.scale, 3.0, rtol=1e-10)


@pytest.mark.parametrize("family", [br.Weibull, br.LogNormal, br.Gamma, LogLogistic])
def test_data_of_another_size_compile_nothing(family, compilations):
    for rows in (20, 150):
        compilations.clear()
        lives = np.random.default_rng(rows).weibull(2.0, rows)
        assert fit_once(family, br.Lifetimes(lives, np.arange(rows) % 3 > 0)).ok
    assert not compilations


def test_a_study_gives_what_the_full_search_does():
    def full(data):
        return br.mle(Lomax, data)

    study = br.Study(
        truth=Lomax(2.0, 1e4),
        design=designs.ProgressiveTypeII(n=30, removals=[1, 0] * 10),
        targets=["a"],
        estimators={"from truth": estimators.MaximumLikelihood(), "full": full},
    )
    result = br.run(study, 64, seed=0, keep=True)
    quick, slow = (result.estimates(name, "a") for name in study.estimators)
    assert set(slow.status.tolist()) == {Status.OK, Status.NO_FINITE_MLE}
    np.testing.assert_array_equal(quick.status, slow.status)
    assert_allclose(quick.value, slow.value, rtol=1e-8)
