import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
import pytest
from scipy import special, stats

import bayesrel_jax as br
from bayesrel_jax import losses, priors
from bayesrel_jax.inference.tuned import general as tuned_general
from bayesrel_jax.inference.tuned.registry import tuned_posterior
from bayesrel_jax.numerics.quadrature import trapezoid


class Kernel(br.Model):
    """An inverse gamma likelihood, with a second peak of the log height `bump` at 1e4 times b."""

    x: jax.Array = br.parameter(0.0)

    def log_likelihood(self, data):
        a, b, bump = data
        u = jnp.log(self.x / b)
        return jnp.logaddexp(-a * u - jnp.exp(-u), bump - (u - 9.2) ** 2 / 2)


class Normal(br.Model):
    sd: jax.Array = br.parameter(0.0)
    mean: jax.Array = br.parameter(0.0)

    def log_likelihood(self, data):
        n, centre, squares = data
        return -n * jnp.log(self.sd) - (squares + n * jnp.log(self.mean / centre) ** 2) / (
            2 * self.sd**2
        )


KERNEL = Kernel.with_priors(x=priors.Jeffreys())
SHAPES, UNITS = np.meshgrid([0.0, 1.0, 2.5, 5.0, 12.0, 300.0, 1e5], [1e-20, 1.0, 7e11])
DATA = np.column_stack([SHAPES.ravel(), UNITS.ravel(), np.full(SHAPES.size, -np.inf)])


def over(data, question, model=KERNEL):
    quick = tuned_posterior(model, None, None, (), losses.SquaredError())
    return jax.device_get(eqx.filter_jit(jax.vmap(lambda row: question(quick(row))))(data))


def assert_right_or_handed_back(estimate, exact, served, tolerance=1e-6):
    ok = estimate.status == 0
    assert np.all(ok[served]) and np.all(estimate.status[~ok] == br.Status.INACCURATE)
    np.testing.assert_allclose(estimate.value[ok], exact[ok], rtol=tolerance, equal_nan=False)


def test_means_hold_in_any_unit_and_doubtful_ones_are_handed_back():
    data = np.vstack([DATA, [12.0, 1.0, 12.0], [12.0, 1.0, -300.0]])
    a, b, bump = data.T
    mean = over(data, lambda post: post.estimate("x"))
    exact = np.where((a > 1) & (bump < 0), b / np.maximum(a - 1, 1e-9), np.nan)
    assert_right_or_handed_back(mean, exact, (a >= 2.5) & (bump < 0))


def test_divergence_steps_and_domains_are_seen_in_float32():
    def question(post):
        asked = [
            ("x", losses.LogMeanExp(0.1)),  # diverges, though only far beyond the nodes
            ("x", losses.Mean(scale="odds")),  # x can pass 1
            (lambda m: jnp.where(m.x > 0.1, 2.0, 1.0), losses.Mean()),
            ("x", losses.Mean(scale="log")),
        ]
        return [post._expect(*pair) for pair in asked]

    with jax.enable_x64(False):
        *doubtful, step, log = over(np.array([[12.0, 1.0, -np.inf]], np.float32), question)
    assert all(estimate.status == br.Status.INACCURATE for estimate in doubtful)
    assert 1e-3 < abs(step.value - 1 - special.gammainc(12, 10)) <= step.error
    assert abs(log.value + special.digamma(12)) <= log.error < 1e-4


def test_quantiles_of_rising_and_falling_targets():
    def target(m):
        return jnp.stack([m.x, 1 / m.x, jnp.log(m.x * 12) ** 2])

    found = over(DATA, lambda post: post.quantile(target, 0.025))
    a, b, _ = DATA.T
    exact = [stats.invgamma.ppf(0.025, a, scale=b), stats.gamma.ppf(0.025, a, scale=1 / b)]
    for i in (0, 1):
        column = jax.tree.map(lambda x, i=i: x[:, i], found)
        assert_right_or_handed_back(column, exact[i], a >= 2.5)
    assert not np.any(found.status[(a == 12) & (b == 1), 2] == 0)  # it is not monotone there


def test_two_unknowns_follow_a_funnel():
    model = Normal.with_priors(sd=priors.Jeffreys(), mean=priors.Jeffreys())
    data = np.array([[30.0, 5.0, 8.0], [400.0, 1e-9, 1.0]])

    def question(post):
        return post._expect(lambda m: jnp.stack([m.sd**2, jnp.log(m.mean), m.mean]), losses.Mean())

    found = over(data, question, model)
    n, centre, squares = data.T
    exact = np.column_stack([squares / (n - 3), np.log(centre)])
    assert np.all(np.abs(found.value[:, :2] - exact) <= found.error[:, :2])
    assert np.all(found.error[:, :2] < 1e-6 * np.abs(exact))
    assert not found.error[0, 2] < 1  # ln mean has a t distribution, so the mean has none


def test_kernel_priors_are_left_to_the_full_posterior():
    model = Kernel.with_priors(x=priors.KernelDensity([1.0, 2.0, 9.0], 0.1))
    assert tuned_general.tuned_general(model, None) is None


@pytest.mark.parametrize("flaw", [np.sign, np.abs])
def test_the_error_bound_covers_a_jump_or_kink_anywhere(flaw):
    t, at = np.linspace(-6.5, 6.5, 32), np.linspace(-3, 3, 500)
    masses = stats.norm.pdf(t) * (t[1] - t[0]) * flaw(t - at[:, None])
    exact = 1 - 2 * stats.norm.cdf(at)
    if flaw is np.abs:
        exact = 2 * stats.norm.pdf(at) - at * exact
    total, error = trapezoid.integrate(jnp.asarray(masses), 1)
    assert np.all(np.abs(total - exact) <= error)
