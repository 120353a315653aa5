"""One table of lifetime distributions through one conformance suite, against SciPy."""

import itertools

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy import stats

import bayesrel_jax as br
from bayesrel_jax.numerics.checks import parameter_fields


class LogLogistic(br.Distribution):
    shape: float = br.parameter(0.0)
    scale: float = br.parameter(0.0)

    def log_survival(self, t):
        return -jax.nn.softplus(self.shape * (jnp.log(t) - jnp.log(self.scale)))

    def log_density(self, t):
        z = self.shape * (jnp.log(t) - jnp.log(self.scale))
        return jnp.log(self.shape / t) - jax.nn.softplus(z) - jax.nn.softplus(-z)

    def quantile(self, p):
        return self.scale * (p / (1 - p)) ** (1 / self.shape)


TABLE = [
    (br.Weibull(2.5, 30.0), stats.weibull_min(2.5, scale=30.0)),
    (br.Weibull(0.4, 3e-6), stats.weibull_min(0.4, scale=3e-6)),
    (br.Weibull(1.0, 30.0, 4.0), stats.weibull_min(1.0, 4.0, 30.0)),
    (br.WeibullTheta(2.0, 900.0, 1.0), stats.weibull_min(2.0, 1.0, 30.0)),
    (br.Exponential(7e5), stats.expon(scale=7e5)),
    (br.Gamma(2.5, 8.0), stats.gamma(2.5, scale=8.0)),
    (br.Gamma(0.3, 1e6), stats.gamma(0.3, scale=1e6)),
    (br.Gamma(400.0, 0.1), stats.gamma(400.0, scale=0.1)),
    (br.LogNormal(3.0, 0.7), stats.lognorm(0.7, scale=np.exp(3.0))),
    (br.JohnsonSB(0.5, 2.0, 0.0, 85.6), stats.johnsonsb(0.5, 2.0, 0.0, 85.6)),
    (br.JohnsonSB(-0.3, 0.76, 2.0, 50.0), stats.johnsonsb(-0.3, 0.76, 2.0, 50.0)),
]
table = pytest.mark.parametrize(
    ("model", "peer"), TABLE, ids=[type(model).__name__ for model, _ in TABLE]
)
FAMILIES = list({type(model): (model, peer) for model, peer in TABLE}.values())
families = pytest.mark.parametrize(
    ("model", "peer"), FAMILIES, ids=[type(model).__name__ for model, _ in FAMILIES]
)
P = np.array([1e-6, 1e-3, 0.1, 0.5, 0.9, 0.999, 1 - 1e-9])


@jax.jit
def curves(model, t, p):
    names = ("log_density", "log_survival", "hazard")
    return {name: getattr(model, name)(t) for name in names} | {
        "quantile": model.quantile(p),
        "mean": model.mean(),
    }


@jax.jit
def likelihood(model, data):
    return jax.value_and_grad(lambda m: m.log_likelihood(data))(model)


@table
def test_curves_match_scipy(model, peer):
    t = peer.ppf(P)
    got = curves(model, t, P)
    assert_allclose(got["log_density"], peer.logpdf(t), rtol=1e-11, atol=1e-11)
    assert_allclose(got["log_survival"], peer.logsf(t), rtol=1e-11)
    assert_allclose(got["hazard"], peer.pdf(t) / peer.sf(t), rtol=1e-11)
    assert_allclose(got["quantile"], t, rtol=1e-11)
    assert_allclose(
        got["mean"],
        peer.expect(lambda x: x / t[3]) * t[3] if isinstance(model, br.JohnsonSB) else peer.mean(),
        rtol=1e-9,
    )


@table
def test_far_tails_and_edges(model, peer):
    low, high = peer.support()
    t = np.array([low - 1, low, peer.ppf(1e-200), peer.isf(1e-200), high, np.inf, np.nan])
    p = np.array([0.0, 1e-100, 1e-20, 1.0, -0.1, 1.1, np.nan])
    got = curves(model, t, p)
    with np.errstate(all="ignore"):
        density = np.where(t == np.inf, -np.inf, peer.logpdf(t))
        assert_allclose(got["log_survival"], peer.logsf(t), rtol=1e-6 if high < np.inf else 1e-10)
    assert_allclose(got["log_density"], density, rtol=1e-6 if high < np.inf else 1e-10)
    assert_allclose(got["quantile"], peer.ppf(p), rtol=1e-10)
    assert got["hazard"][0] == 0


def mixed(peer):
    """One row of each kind, and padding that no model could explain."""
    a, b, c, d, e = peer.ppf([0.05, 0.2, 0.5, 0.8, 0.97])
    data = br.Lifetimes(
        [b, c, d, 0.0, a, d, 0.0, 1e30],
        [1, 1, 0, 1, 1, 1, 0, 1],
        counts=[1, 2, 3, 2, 1, 4, 1, 0],
        upper=[b, c, np.nan, b, b, e, 0.0, 1e30],
        entry=[0, a, b, 0, 0, c, 0, 0],
    )
    exact = peer.logpdf(b) + 2 * (peer.logpdf(c) - peer.logsf(a)) + 3 * np.log(0.2 / 0.8)
    return data, exact + 2 * np.log(0.2) + np.log(0.15) + 4 * np.log(0.17 / 0.5)


@pytest.mark.parametrize(
    ("model", "peer"), [*TABLE, (LogLogistic(3.0, 20.0), stats.fisk(3.0, scale=20.0))]
)
def test_likelihood_and_gradient_under_every_kind_of_censoring(model, peer):
    data, expected = mixed(peer)
    value, gradient = likelihood(model, data)
    assert_allclose(value, expected, rtol=1e-11)
    for name in parameter_fields(model):
        at = getattr(model, name)
        step = 1e-6 * (abs(at) or peer.ppf(0.05))
        up, down = (
            likelihood(eqx.tree_at(lambda m, n=name: getattr(m, n), model, at + h), data)[0]
            for h in (step, -step)
        )
        assert_allclose(getattr(gradient, name) * step, (up - down) / 2, rtol=1e-5, atol=1e-13)


@families
def test_likelihood_is_never_nan_or_spuriously_large(model, peer):
    data, at_truth = mixed(peer)
    sizes = 10.0 ** np.array([-300, -150, -30, -8, 0, 8, 30, 150, 300])
    axes = [
        sizes if field.metadata["domain"][0] == 0 else np.concatenate([-sizes, sizes])
        for field in list(parameter_fields(model).values())[:2]
    ]
    rest = [getattr(model, name) for name in list(parameter_fields(model))[2:]]
    for values in itertools.product(*axes):
        value, _ = likelihood(type(model)(*values, *rest), data)
        assert value < at_truth + 20, values


def test_merging_rows_on_the_host_changes_nothing():
    model, peer = TABLE[8]
    data, expected = mixed(peer)
    summary = br.LogNormal._summarise(data, {})
    assert summary.suspensions.times.size < data.times.size
    assert_allclose(jax.jit(br.LogNormal.log_likelihood)(model, summary), expected, rtol=1e-12)
    assert br.Gamma._summarise(br.Lifetimes([1.0, 2.0]), {}).suspensions is None


@families
def test_samples_follow_the_distribution(model, peer):
    draws = jax.jit(lambda m: m.sample(jax.random.key(0), (4000,)))(model)
    assert stats.kstest(draws, peer.cdf).pvalue > 1e-3


@pytest.mark.parametrize("unit", [1e-12, 1e12])
def test_float32_keeps_its_digits_in_any_unit(unit):
    t = np.array([20.0, 25.0, 28.0, 31.0, 40.0]) * unit
    data = br.Lifetimes(t, [1, 1, 1, 1, 0])
    for family, peer in [(br.Weibull, stats.weibull_min), (br.Gamma, stats.gamma)]:
        shape, scale = (8.0, 30 * unit) if family is br.Weibull else (60.0, 0.5 * unit)
        expected = peer.logpdf(t[:4], shape, 0, scale).sum() + peer.logsf(t[4], shape, 0, scale)
        with jax.enable_x64(False):
            value = jax.jit(family.log_likelihood)(family(shape, scale), data)
        assert value.dtype == np.float32
        assert_allclose(value, expected, rtol=5e-7)


def test_the_general_mean_is_right_or_nan():
    mean = jax.jit(LogLogistic.mean)
    assert_allclose(mean(LogLogistic(3.0, 20.0)), stats.fisk(3.0, scale=20.0).mean(), rtol=1e-9)
    assert np.isnan(mean(LogLogistic(1.0, 20.0)))


def test_log_forms_survive_overflow():
    logs = jax.jit(lambda m: (m.log_mean(), m.log_quantile(0.99)))
    assert_allclose(logs(br.Weibull(2.0, 30.0, 5.0))[0], np.log(5 + 15 * np.sqrt(np.pi)))
    assert_allclose(logs(br.Weibull(1e-3, 1.0, 5.0))[1], 1e3 * np.log(np.log(100)))


def test_data_outside_known_bounds():
    data = br.Lifetimes([3.0, 1.0, 9.0])
    with pytest.raises(ValueError, match=r"times\[1\] is 1.0, but a failure must come after"):
        br.mle(br.Weibull, data, location=1.0)
    with pytest.raises(ValueError, match=r"times\[2\] is 9.0, but no unit can reach"):
        br.mle(br.JohnsonSB, data, location=0.0, scale=9.0)
    for model in (br.Weibull(0.5, 2.0, 1.0), br.JohnsonSB(0.0, 1.0, 0.0, 9.0)):
        assert jax.jit(type(model).log_likelihood)(model, data) == -np.inf


def test_vmap_over_numpy_parameters_inside_jit():
    scales = np.array([1.0, 2.0])
    got = jax.jit(lambda: jax.vmap(lambda s: br.Weibull(2.0, s).log_survival(1.0))(scales))()
    assert_allclose(got, [-1, -0.25])
