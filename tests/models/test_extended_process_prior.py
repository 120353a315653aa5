import math

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import bayesrel_jax as br
from bayesrel_jax.models.hazard_path import HazardPath

T = np.array([0.0, 0.3, 2.0])


def test_prior_moments_from_beta_and_tau():
    process = br.ExtendedProcess(beta=1.0, tau=lambda t: 2 * t, kind="simple")
    np.testing.assert_allclose(process.hazard_mean(T).value, 2 * T, rtol=1e-12)
    np.testing.assert_allclose(process.hazard_variance(T).value, 4 * T, rtol=1e-12)
    first, second = ((1 + k * T) ** (2 / k) * np.exp(-2 * T) for k in (1, 2))
    np.testing.assert_allclose(process.reliability_mean(T).value, first, rtol=1e-12)
    np.testing.assert_allclose(process.reliability_variance(T).value, second - first**2, rtol=1e-10)


def test_drawn_paths_have_the_prior_moments():
    process, t = br.ExtendedProcess.from_weibull(2.0, 1000.0, 2.0, "simple"), 800.0

    def read(key):
        path = process.sample(key)
        return path.hazard(t), path.reliability(t)

    hazard, reliability = np.asarray(
        jax.jit(jax.vmap(read))(jax.random.split(jax.random.key(0), 300))
    )
    # The guess has the hazard 1.6e-3 at t, and 2e-3 at its scale.
    for draws, expected in [
        (hazard, 1.6e-3),
        ((hazard - 1.6e-3) ** 2, 1.6e-3 * 2e-3 / 2),
        (reliability, float(process.reliability_mean(t))),
    ]:
        assert abs(draws.mean() - expected) < 4 * draws.std() / math.sqrt(draws.size)


def test_a_path_is_a_distribution():
    path = HazardPath(np.array([0.0, 1.0, 3.0]), np.array([0.0, 0.5, 2.0]))
    t, totals = np.array([2.0, 3.5]), np.array([0.5, 2.0])
    found = jax.jit(lambda p: (p.log_survival(t), p.quantile(-np.expm1(-totals)), p.hazard(t)))(
        path
    )
    np.testing.assert_allclose(found, [-totals, t, [0.5, 2.0]])
    assert jax.jit(HazardPath.mean)(path) == pytest.approx(3 - 1.5 / math.e)


@pytest.mark.parametrize(
    ("mean", "variance", "message"),
    [
        (lambda t: t * jnp.exp(-t), lambda t: t, "mean decreases at t = 1.15"),
        (lambda t: t, lambda t: -t, "variance decreases"),
        (lambda t: t, lambda t: 1 + t, r"variance\(0\) is 1.0"),
        (lambda t: jnp.minimum(t, 2.0), lambda t: t, "variance rises at t = 2.05"),
        (1.0, lambda t: t, "variance rises at .* where the mean does not"),
    ],
)
def test_moments_that_no_process_has(mean, variance, message):
    with pytest.raises(ValueError, match=message):
        br.ExtendedProcess.from_moments(mean, variance)


def test_a_mean_whose_slope_underflows_is_accepted():
    assert br.ExtendedProcess.from_moments(lambda t: 1 - jnp.exp(-t), lambda t: t).valid


def test_other_bad_input():
    with pytest.raises(ValueError, match=r"Weibull guess: shape is 0.8, but it must be 1 or more"):
        br.ExtendedProcess.from_weibull(0.8, 1.0)
    with pytest.raises(ValueError, match="kind must be"):
        br.ExtendedProcess.from_weibull(2.0, 1.0, kind="beta")
    with pytest.raises(TypeError, match=r"jax\.numpy"):
        br.ExtendedProcess(1.0, math.sqrt)
    with pytest.raises(ValueError, match=r"t is -1\.0"):
        br.ExtendedProcess.from_weibull(2.0, 1.0).hazard_mean(-1.0)


def test_under_a_trace_a_falling_mean_is_a_status():
    def status(bend):
        process = br.ExtendedProcess.from_moments(lambda t: t + bend * t * t, lambda t: t)
        return process.hazard_mean(1.0).status

    found = jax.jit(jax.vmap(status))(np.array([1.0, -0.7]))
    assert list(found) == [br.Status.OK, br.Status.INVALID_PARAMETER]


def test_a_kink_is_flagged_unless_it_is_declared():
    def tau(t):
        return t + jnp.maximum(t - 0.2, 0.0)

    assert br.ExtendedProcess(3.0, tau).hazard_mean(0.5).status == br.Status.INACCURATE
    declared = br.ExtendedProcess(3.0, tau, knots=[0.2]).hazard_mean([0.1, 0.5])
    np.testing.assert_allclose(declared.value, [0.3, 2.4], rtol=1e-12)
