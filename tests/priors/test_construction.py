import jax
import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

from bayesrel_jax import priors


@pytest.mark.parametrize(
    ("family", "arguments", "message"),
    [
        (priors.Burr, (0, 1), "Burr: alpha is 0.0"),
        (priors.Burr, (1, 1, np.inf), "location is inf"),
        (priors.Gamma, (1, -2), "scale is -2.0"),
        (priors.Nakagami, (np.nan, 1), "m is nan"),
        (priors.Normal, ([0, 1], 1), "single number"),
        (priors.GeneralUniform, (2, 2), "above low"),
        (priors.GeneralUniform, (0, 2, 1), "low is 0.0"),
        (priors.GeneralUniform, (-1, 2, -2), "low is -1.0"),
        (priors.KernelDensity, ([], 1), "empty"),
        (priors.KernelDensity, (1.0, 1), "1-dimensional"),
        (priors.KernelDensity, ([1, np.nan],), r"points\[1\] is nan"),
        (priors.KernelDensity, ([1, 2], 0), "bandwidth is 0.0"),
        (priors.KernelDensity, ([1, 2], "scott"), "'scott'"),
        (priors.KernelDensity, ([1, 2], 1, "box"), "'box'"),
        (priors.KernelDensity, ([1, 1],), "distinct"),
        (priors.KernelDensity, ([1, 2], "amise"), "needs a Burr fit"),
    ],
)
def test_bad_hyperparameters(family, arguments, message):
    with pytest.raises(ValueError, match=message):
        family(*arguments)


def test_bad_traced_hyperparameters_clear_the_flag():
    def valid(low):
        return priors.GeneralUniform(low, 2, 1).valid, priors.KernelDensity([1, 2], low).valid

    flags = jax.jit(jax.vmap(valid))(np.array([-1.0, 1.0, 3.0]))
    np.testing.assert_array_equal(flags, [[False, True, False], [False, True, True]])


def test_an_improper_prior_has_no_draws_and_no_cdf():
    with pytest.raises(ValueError, match="improper"):
        priors.Jeffreys().sample(jax.random.key(0))
    with pytest.raises(ValueError, match="improper"):
        priors.Jeffreys().cdf(1.0)


@pytest.mark.parametrize(
    ("points", "spread"),
    [([1, 2, 3, 4, 100], 2 / 1.34), ([0, 0, 1, 2, 2], 1.0), ([1, 1, 1, 1, 6], 5**0.5)],
)
def test_silverman(points, spread):
    gaussian = priors.KernelDensity(points).bandwidth
    assert gaussian == pytest.approx(0.9 * spread * 5**-0.2)
    epanechnikov = priors.KernelDensity(points, kernel="epanechnikov").bandwidth
    assert epanechnikov / gaussian == pytest.approx(2.2138, abs=1e-4)


def test_a_kernel_density_builds_from_traced_points():
    points = np.array([1.0, 2, 3, 4, 100])
    prior = jax.jit(priors.KernelDensity)(points)
    assert prior.bandwidth == pytest.approx(priors.KernelDensity(points).bandwidth)


def test_kernel_breakpoints():
    kinks = priors.KernelDensity([1, 5], 0.5, "epanechnikov").breakpoints
    np.testing.assert_array_equal(kinks, [0.5, 1.5, 4.5, 5.5])
    np.testing.assert_allclose(priors.KernelDensity([1], 2).breakpoints, [-14, -4.4, 1, 6.4, 16])


def test_burr_resolves_a_singular_edge():
    prior = priors.Burr(0.5, 2.0, location=1.0)
    value = jax.jit(lambda p: p._log_density_near_edge(1.0, 1e-100))(prior)
    assert value == pytest.approx(50 * np.log(10), rel=1e-14)


below_breakpoint = jax.jit(lambda prior: prior.cdf(prior.breakpoints))
decades = st.floats(-1, 2).map(lambda power: 10**power)


@given(decades, decades, decades)
def test_burrs_breakpoint_is_its_median(alpha, kappa, scale):
    assert below_breakpoint(priors.Burr(alpha, kappa, 0, scale)) == pytest.approx(0.5, rel=1e-12)


def test_new_hyperparameters_cause_no_recompilation(compilations):
    below_breakpoint(priors.Burr(1, 2))
    compilations.clear()
    below_breakpoint(priors.Burr(2.5, 3, location=-1, scale=7))
    assert not compilations
