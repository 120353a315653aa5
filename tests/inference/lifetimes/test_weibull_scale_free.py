import jax
import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy import special

import bayesrel_jax as br
from bayesrel_jax import losses, priors

MODEL = br.Weibull.with_priors(shape=priors.Jeffreys(), scale=priors.Jeffreys())
TIMES, COUNTS = np.array([1.0, 3.0, 9.0, 20.0]), np.array([1.0, 1.0, 1.0, 100.0])
ENTRY = np.array([0.0, 1.0, 0.0, 5.0])


def exact(failed, times=TIMES):
    """The shape's mean, R(5), E ln scale and the log evidence, by a trapezoid rule in ln shape."""
    u, step = np.linspace(-40, 5, 2000, retstep=True)
    shape, r = np.exp(u), failed.sum()
    total = (times ** shape[:, None] - ENTRY ** shape[:, None]) @ COUNTS
    logs = (r - 1) * u + (shape - 1) * np.log(times[failed]).sum() - r * np.log(total)
    weights = special.softmax(logs)
    return (
        weights @ shape,
        weights @ (1 + 5**shape / total) ** -r,
        weights @ ((np.log(total) - special.digamma(r)) / shape),
        special.logsumexp(logs) + np.log(step) + special.gammaln(r),
    )


def posterior(failed, times=TIMES):
    return br.posterior(MODEL, br.Lifetimes(times, failed, counts=COUNTS, entry=ENTRY))


@pytest.mark.parametrize("failures", [2, 3])
def test_few_failures_give_answers_though_the_scale_can_overflow(failures):
    failed = np.arange(4) < failures
    post, (shape, reliability, log_scale, log_evidence) = posterior(failed), exact(failed)
    assert_allclose(post.estimate("shape").value, shape, rtol=1e-8)
    assert_allclose(post.reliability(5.0).value, reliability, rtol=1e-6)
    assert_allclose(post.log_evidence, log_evidence, rtol=1e-8)
    assert post.estimate("scale").status == br.Status.DOES_NOT_EXIST
    geometric = post.estimate("scale", losses.Logarithmic())
    if failures == 2:  # E 1/shape diverges
        assert not geometric.ok
    else:
        assert_allclose(geometric.value, np.exp(log_scale), rtol=1e-6)


@pytest.mark.parametrize("failed", [[0, 0, 0, 0], [1, 0, 0, 0], [0, 0, 0, 1]])
def test_an_improper_posterior_is_reported(failed):
    post = posterior(failed)
    assert post.status == post.reliability(5.0).status == br.Status.IMPROPER_POSTERIOR


def test_the_gradient_in_the_data():
    failed, step = np.arange(4) < 3, np.array([0, 0, 0, 1e-4])
    slope = jax.grad(lambda t: posterior(failed, t).estimate("shape").value)(TIMES)[3]
    rise = exact(failed, TIMES + step)[0] - exact(failed, TIMES - step)[0]
    assert_allclose(slope, rise / 2e-4, rtol=1e-6)
