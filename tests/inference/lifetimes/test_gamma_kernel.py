"""Conjugate forms, and the methods that can be asked for by name."""

import jax
import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy import integrate, special, stats

import bayesrel_jax as br
from bayesrel_jax import losses, priors

TIMES = np.array([1.2, 2.9, 3.3, 4.1, 4.4, 5.6, 6.0, 6.8, 7.0, 7.0])
DATA = br.Lifetimes(TIMES, [1] * 8 + [0] * 2)
TOTAL = np.sum((TIMES - 1) ** 2)
MODEL = br.WeibullTheta.with_priors(shape=2.0, location=1.0, theta=priors.InverseGamma(3.0, 10.0))
THETA = stats.invgamma(11, scale=TOTAL + 10)
OTHER_LOSSES = [losses.Logarithmic(), losses.GeneralEntropy(1.5)]


@jax.jit
def answers(post, t):
    def about(target, bound):
        return [
            post.estimate(target).value,
            *(post.estimate(target, loss).value for loss in OTHER_LOSSES),
            post.variance(target).value,
            post.probability(target, at_most=bound).value,
        ]

    reliability = br.Curve("reliability", t)
    middles = [post.quantile(g, 0.2).value for g in ("theta", reliability)]
    return about("theta", 20.0), about(reliability, 0.6), post.hazard(t).value, middles


def test_closed_forms_match_direct_integration():
    def about(g, below):
        mean = THETA.expect(g)
        entropy = THETA.expect(lambda x: g(x) ** -1.5) ** (-1 / 1.5)
        logarithmic = np.exp(THETA.expect(lambda x: np.log(g(x)), lb=1))
        variance = THETA.expect(lambda x: (g(x) - mean) ** 2)
        return [mean, logarithmic, entropy, variance, THETA.cdf(below)]

    post = br.posterior(MODEL, DATA)
    theta, reliability, hazard, quantiles = answers(post, 4.0)
    assert_allclose(theta, about(lambda x: x, 20), rtol=1e-9)
    assert_allclose(
        reliability, about(lambda x: np.exp(-9 / max(x, 1)), -9 / np.log(0.6)), rtol=1e-9
    )
    assert_allclose(hazard, 6 * 11 / (TOTAL + 10))
    assert_allclose(quantiles, [THETA.ppf(0.2), np.exp(-9 / THETA.ppf(0.2))], rtol=1e-12)

    def joint(theta):
        peer = stats.weibull_min(2, 1, np.sqrt(theta))
        return peer.pdf(TIMES[:8]).prod() * peer.sf(7) ** 2 * stats.invgamma.pdf(theta, 3, 0, 10)

    evidence = integrate.quad(joint, 1, 500, epsabs=0)[0]
    assert_allclose(post.log_evidence, np.log(evidence), rtol=1e-9)


def test_jeffreys_on_a_weibull_or_gamma_scale():
    weibull = br.Weibull.with_priors(shape=2.0, location=1.0, scale=priors.Jeffreys())
    mean = br.posterior(weibull, DATA).estimate("scale")
    assert_allclose(mean.value, np.sqrt(TOTAL) / special.poch(7.5, 0.5))
    none_failed = br.Lifetimes(TIMES, np.zeros(10))
    assert br.posterior(weibull, none_failed).status == br.Status.IMPROPER_POSTERIOR
    for shape, expected in [(2.5, TIMES.sum() / 24), (0.1, np.nan)]:
        gamma = br.Gamma.with_priors(shape=shape, scale=priors.Jeffreys())
        mean = br.posterior(gamma, br.Lifetimes(TIMES)).estimate("scale")
        assert_allclose(mean.value, expected)
    assert mean.status == br.Status.DOES_NOT_EXIST


def test_what_has_no_closed_form_goes_to_quadrature():
    estimate = br.posterior(MODEL, DATA).estimate("theta", losses.HigginsTsokos())
    assert estimate.status == br.Status.DOES_NOT_EXIST


def test_gauss_laguerre_is_right_or_says_so():
    post = br.posterior(MODEL, DATA, method=br.GaussLaguerre())
    linex = post.estimate("theta", losses.Linex(0.1))
    exact = -10 * np.log(THETA.expect(lambda x: np.exp(-x / 10), epsabs=0, epsrel=1e-12))
    assert_allclose(linex.value, exact, rtol=1e-8)
    assert abs(linex.value - exact) <= linex.error
    assert post.estimate("theta", losses.Linex(-0.1)).status == br.Status.DOES_NOT_EXIST
    assert post.estimate("theta", losses.Linex(300.0)).status == br.Status.INACCURATE
    with pytest.raises(ValueError, match="has no gamma kernel"):
        gamma = br.Gamma.with_priors(shape=2.0, scale=priors.Jeffreys())
        br.posterior(gamma, DATA, method=br.GaussLaguerre())


def test_importance_sampling_has_an_honest_standard_error():
    exact = -10 * np.log(THETA.expect(lambda x: np.exp(-x / 10)))
    scores = []
    for seed in range(60):
        post = br.posterior(MODEL, DATA, method=br.ImportanceSampling(seed, draws=1000))
        estimate = post.estimate("theta", losses.Linex(0.1))
        scores.append(float((estimate.value - exact) / estimate.error))
    assert abs(np.mean(scores)) < 4 / np.sqrt(60)
    assert abs(np.std(scores) - 1) < 4 / np.sqrt(120)
    assert 800 < post.effective_sample_size < 1000
    # So small a rate shows no sign of trouble in any draw, yet the integral diverges.
    assert post.estimate("theta", losses.Linex(-1e-3)).status == br.Status.DOES_NOT_EXIST


def test_a_proposal_that_misses_part_of_the_posterior_is_caught():
    def status(low):
        proposal = {"theta": priors.GeneralUniform(low, 200.0, 1.0)}
        post = br.posterior(MODEL, DATA, method=br.ImportanceSampling(0, 1000, proposal))
        return post.estimate("theta", losses.Linex(0.1)).status

    assert status(3.0) == br.Status.OK
    assert status(20.0) == br.Status.FEW_EFFECTIVE_DRAWS


def test_importance_sampling_follows_two_correlated_unknowns():
    model = br.WeibullTheta.with_priors(shape=priors.Gamma(3, 0.7), theta=priors.Jeffreys())
    post = br.posterior(model, DATA, method=br.ImportanceSampling(jax.random.key(1)))

    def marginal(k):  # θ integrates out
        return stats.gamma.pdf(k, 3, scale=0.7) * np.prod(k * TIMES[:8] ** k / np.sum(TIMES**k))

    mass, moment = (
        integrate.quad(lambda k, m=m: k**m * marginal(k), 0, 20, epsabs=0)[0] for m in (0, 1)
    )
    estimate = post.estimate("shape")
    assert abs(estimate.value - moment / mass) < 4 * estimate.error < 0.06
    assert post.effective_sample_size > 3000
    assert np.isfinite(post.log_evidence)


def test_camara_and_tsokos_weibull_example():
    # Their sample enters only through its size and its unbiased estimate, 1.0497.
    data = br.Lifetimes([1 + np.sqrt(1.0497)], counts=[30])
    model = br.WeibullTheta.with_priors(
        shape=2.0, location=1.0, theta=priors.LogNormal(0.34, 0.115)
    )
    method = br.CamaraTsokos([1.1408084120, 1.0091278197, 0.9991267092])
    asked = [None, losses.HigginsTsokos(), losses.Harris(), losses.Logarithmic()]

    @jax.jit
    def estimates(post):
        return [post.estimate("theta", loss).value for loss in asked]

    got = estimates(br.posterior(model, data, method=method))
    assert_allclose(got, [1.12239, 1.12235, 0.98103, 1.12136], atol=2e-5)


def test_a_variance_that_underflows_is_flagged_and_that_of_a_constant_is_not():
    model = br.WeibullTheta.with_priors(shape=2.0, theta=priors.Jeffreys())

    def variances(unit):
        post = br.posterior(model, br.Lifetimes(TIMES * unit))
        return post.variance("theta"), post.variance(br.Curve("reliability", 0.0))

    exact = stats.invgamma(10, scale=np.sum(TIMES**2)).var()
    theta, constant = jax.jit(jax.vmap(variances))(np.array([1e-60, 1e-90]))
    assert_allclose(theta.value[0], exact * 1e-240, rtol=1e-10)
    assert theta.status[1] == variances(1e-90)[0].status == br.Status.INACCURATE
    assert np.all(constant.value == 0)
