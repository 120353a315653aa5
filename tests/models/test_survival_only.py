"""Distributions that give only `log_survival`, against SciPy and closed forms."""

import itertools

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from numpy.testing import assert_allclose
from scipy import stats

import bayesrel_jax as br
from bayesrel_jax import designs


class Chen(br.Distribution):
    beta: float = br.parameter(0.0)
    lam: float = br.parameter(0.0)

    def log_survival(self, t):
        return -self.lam * jnp.expm1(t**self.beta)


class TwoNumbers(br.Distribution):
    shape: float = br.parameter(0.0)
    scale: float = br.parameter(0.0)


class Gompertz(TwoNumbers):
    def log_survival(self, t):
        return -self.shape * jnp.expm1(t / self.scale)


class Lomax(TwoNumbers):
    def log_survival(self, t):
        return -self.shape * jnp.log1p(t / self.scale)


class InverseWeibull(TwoNumbers):
    def log_survival(self, t):
        z = (self.scale / t) ** self.shape
        return jnp.where(z < 1, jnp.log(-jnp.expm1(-z)), jnp.log1p(-jnp.exp(-z)))


class Bounded(TwoNumbers):
    def log_survival(self, t):  # NaN beyond the scale
        return self.shape * jnp.log1p(-t / self.scale)


class Cured(TwoNumbers):
    def log_survival(self, t):  # a fraction exp(-shape) never fails
        return self.shape * jnp.expm1(-t / self.scale)


PEERS = {
    Gompertz: stats.gompertz,
    Lomax: stats.lomax,
    InverseWeibull: stats.invweibull,
    Bounded: lambda shape, scale: stats.beta(1, shape, scale=scale),
}
P = np.array([1e-12, 1e-3, 0.1, 0.5, 0.9, 0.999])


@jax.jit
def curves(model, t):
    return model.quantile(P), model.log_density(t), model.hazard(t)


@pytest.mark.parametrize("family", PEERS)
@given(shape=st.floats(0.8, 30), decades=st.integers(-100, 100))
def test_curves_hold_to_rounding_in_any_unit(family, shape, decades):
    scale = 10.0**decades
    peer = PEERS[family](shape, scale=1.0)
    t = peer.ppf(P)
    quantile, log_density, hazard = curves(family(shape, scale), t * scale)
    assert_allclose(quantile, t * scale, rtol=3e-13)
    assert_allclose(log_density, peer.logpdf(t) - np.log(scale), rtol=1e-11, atol=1e-11)
    assert_allclose(hazard * scale, peer.pdf(t) / peer.sf(t), rtol=1e-10)


def test_edges():
    p = np.array([0.0, 1.0, -0.1, 1.1, np.nan, 1e-300])
    assert_allclose(Chen(0.5, 0.1).quantile(p), [0, np.inf, np.nan, np.nan, np.nan, 0])
    assert_allclose(Bounded(0.1, 3e-5).quantile(np.array([1 - 1e-9, 1.0])), 3e-5, rtol=1e-14)
    t = np.array([-1.0, 0.0, 1e300, np.inf, np.nan])
    got = jax.jit(Chen.log_density)(Chen(1.0, 0.1), t)
    assert_allclose(got, [-np.inf, np.log(0.1), -np.inf, -np.inf, np.nan])


def test_quantiles_have_derivatives_of_second_order():
    def exact(x):
        return jnp.log1p(-jnp.log1p(-x[2]) / x[1]) ** (1 / x[0])

    def inverted(x):
        return Chen(x[0], x[1]).quantile(x[2])

    x = np.array([0.7, 0.2, 0.3])
    assert_allclose(jax.jit(jax.hessian(inverted))(x), jax.jit(jax.hessian(exact))(x), rtol=1e-11)


def test_float32():
    with jax.enable_x64(False):
        got = Gompertz(0.01, 3e12).quantile(P[1:5])
    assert_allclose(got, stats.gompertz(0.01, scale=3e12).ppf(P[1:5]), rtol=1e-6)


def test_means_and_designs_follow():
    class WithQuantile(Lomax):
        def quantile(self, p):
            return self.scale * jnp.expm1(-jnp.log1p(-p) / self.shape)

    assert_allclose(jax.jit(Lomax.mean)(Lomax(4.0, 6e5)), 2e5, rtol=1e-9)
    design = designs.ProgressiveTypeII(n=6, removals=[2, 0, 1])
    simulate = jax.jit(lambda model: design.simulate(jax.random.key(1), model).times)
    assert_allclose(simulate(Lomax(4.0, 6e5)), simulate(WithQuantile(4.0, 6e5)), rtol=1e-13)


def test_units_that_never_fail_have_infinite_lives():
    model = Cured(np.log(2), 10.0)
    assert_allclose(model.quantile(np.array([0.25, 0.6])), [5.3617, np.inf], rtol=1e-3)
    assert jax.jit(Cured.mean)(model) == np.inf
    data = jax.jit(designs.TypeI(n=2000, end=1e3).simulate)(jax.random.key(0), model)
    assert data.valid
    assert abs(data.failures - 1000) < 70


def test_the_likelihood_is_never_nan_or_spuriously_large_far_out():
    data = br.Lifetimes([0.2, 1.0, 1.7, 0.0, 3.0], [1, 1, 1, 1, 0], upper=[0.2, 1.0, 2.0, 0.5, 3.0])
    sizes = 10.0 ** np.array([-300, -150, -30, -8, 0, 0.8, 2.8, 8, 30, 150, 300])
    pairs = np.array(list(itertools.product(sizes, sizes)))
    for family in (Chen, Gompertz, InverseWeibull):
        values = jax.jit(jax.vmap(lambda x, f=family: f(*x).log_likelihood(data)))(pairs)
        assert np.all(values < 0), pairs[~(values < 0)]


class Rising(TwoNumbers):
    def log_survival(self, t):
        return (t / self.scale) ** self.shape


class Wavy(TwoNumbers):
    def log_survival(self, t):
        return -t / self.scale - jnp.sin(4 * t / self.scale) / 2


class AboveOne(TwoNumbers):
    def log_survival(self, t):
        return 0.5 - (t / self.scale) ** self.shape


class Undefined(TwoNumbers):
    def log_survival(self, t):
        return jnp.log(-t / self.scale)


@pytest.mark.parametrize("family", [Rising, Wavy, AboveOne, Undefined])
def test_what_is_no_survival_function_gives_no_number(family):
    model = family(2.0, 1.0)
    assert np.isnan(model.quantile(0.9))
    assert np.isnan(jax.jit(family.log_likelihood)(model, br.Lifetimes([0.1, 0.8, 2.0])))
