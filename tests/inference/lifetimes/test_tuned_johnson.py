import equinox as eqx
import jax
import numpy as np
import pytest
from scipy import integrate, stats

import bayesrel_jax as br
from bayesrel_jax import designs, losses, priors
from bayesrel_jax.inference.tuned.general import General
from bayesrel_jax.inference.tuned.registry import tuned_posterior

KNOWN = {"gamma": 0.3, "delta": 0.76, "location": 5.0}
TRUTH = br.JohnsonSB(**KNOWN, scale=85.6)


def quick_for(design, m=2.0, **known):
    model = br.JohnsonSB.with_priors(**KNOWN | known, scale=priors.Nakagami(m, 7300.0))
    return tuned_posterior(model, TRUTH, design, ("scale",), losses.SquaredError())


@eqx.filter_jit
def means(quick, times):
    return jax.vmap(lambda row: quick(br.Lifetimes(row)).estimate("scale"))(times)


def exact_mean(times, m):
    scale = times.max() - 5.0 + np.geomspace(1e-9, 1e3, 2001)
    log = stats.johnsonsb.logpdf(times[:, None], 0.3, 0.76, 5.0, scale).sum(axis=0)
    log += stats.nakagami.logpdf(scale, m, scale=7300.0**0.5)
    weights = np.exp(log - log.max()) * (scale - times.max() + 5.0)
    return integrate.trapezoid(weights * scale) / integrate.trapezoid(weights)


@pytest.mark.parametrize("m", [0.5, 20.0, 3700.0])
def test_means_match_scipy_under_wide_and_narrow_priors(m):
    times = stats.johnsonsb.rvs(0.3, 0.76, 5.0, 85.6, size=(25, 30), random_state=0)
    times[0, 0] = 4.0  # before the location
    found = jax.device_get(means(quick_for(designs.Complete(30), m), times))
    assert found.status[0] == br.Status.INACCURATE and not found.status[1:].any()
    exact = [exact_mean(row, m) for row in times[1:]]
    np.testing.assert_allclose(found.value[1:], exact, rtol=1e-6)


def test_censoring_and_harmful_rounding_are_left_to_the_general_likelihood():
    assert type(quick_for(designs.Complete(30))) is not General
    assert type(quick_for(designs.TypeII(30, 20))) is General
    assert type(quick_for(designs.Complete(30), delta=1e-3)) is General
