import jax
import numpy as np
import pytest
from scipy import integrate, stats

from bayesrel_jax import priors

# Crow's failure times, and the MLE of beta from the first k of them for k = 2, ..., 40.
CROW = np.array([
    0.7, 3.7, 13.2, 17.6, 54.5, 99.2, 112.2, 120.9, 151, 163, 174.5, 191.6, 282.8, 355.2, 486.3,
    490.5, 513.3, 558.4, 678.1, 688, 785.9, 887, 1010.7, 1029.1, 1034.4, 1136.1, 1178.9, 1259.7,
    1297.9, 1419.7, 1571.7, 1629.8, 1702.4, 1928.9, 2072.3, 2525.2, 2928.5, 3016.4, 3181, 3256.3,
])  # fmt: skip
BETAS = np.array([k / np.log(CROW[k - 1] / CROW[:k]).sum() for k in range(2, 41)])
LEVELS = (np.arange(39) + 0.5) / 39


def numbers(prior):
    return np.array(jax.tree.leaves(prior))


@pytest.mark.parametrize(("shift", "unit"), [(0, 1), (0, 1e-9), (-3e6, 1e6)])
def test_burr_on_crows_running_estimates(shift, unit):
    values = shift + unit * BETAS
    fit = priors.fit(priors.Burr, values)
    found = (numbers(fit.prior) - [0, 0, shift, 0]) / [1, 1, unit, unit]
    np.testing.assert_allclose(found, [3.5814, 0.76907, 0.44258, 0.092761], rtol=2e-5)
    assert fit.log_likelihood + 39 * np.log(unit) == pytest.approx(54.7799, abs=5e-5)
    test = stats.kstest(values, stats.burr12(*numbers(fit.prior)).cdf)
    assert (fit.ks_statistic, fit.ks_pvalue) == pytest.approx((test.statistic, test.pvalue))


def test_inverse_gamma_on_crows_running_estimates():
    fit = priors.fit(priors.InverseGamma, list(BETAS))
    np.testing.assert_allclose(numbers(fit.prior), [45.755, 25.514], atol=5e-4)
    assert "InverseGamma(shape=45.75" in repr(fit)


@pytest.mark.parametrize(
    ("family", "options", "peer"),
    [
        (priors.Gamma, {}, lambda k, scale: stats.gamma(k, scale=scale)),
        (priors.InverseGamma, {}, lambda k, scale: stats.invgamma(k, scale=scale)),
        (priors.Nakagami, {}, lambda m, omega: stats.nakagami(m, scale=omega**0.5)),
        (priors.LogNormal, {}, lambda mu, sigma: stats.lognorm(sigma, scale=np.exp(mu))),
        (priors.Normal, {}, stats.norm),
        (priors.Exponential, {}, lambda scale: stats.expon(scale=scale)),
        (priors.Burr, {"location": 0.4}, lambda a, k, _, scale: stats.burr12(a, k, 0.4, scale)),
    ],
)
def test_the_score_vanishes_at_the_fit(family, options, peer):
    fit = priors.fit(family, BETAS, **options)
    best = numbers(fit.prior)
    assert fit.log_likelihood == pytest.approx(peer(*best).logpdf(BETAS).sum(), rel=1e-12)
    assert fit.ks_statistic == pytest.approx(stats.kstest(BETAS, peer(*best).cdf).statistic)
    for nudge in 1e-6 * np.eye(len(best)):
        up, down = (peer(*best * (1 + h)).logpdf(BETAS).sum() for h in (nudge, -nudge))
        assert abs(up - down) / 2e-6 < 1e-5


def test_gamma_on_values_that_barely_differ():
    values = 1 + 1e-7 * stats.norm.ppf(LEVELS)
    fit, normal = priors.fit(priors.Gamma, values), priors.fit(priors.Normal, values)
    assert fit.prior.shape == pytest.approx(1 / values.var(), rel=1e-6)
    assert fit.log_likelihood == pytest.approx(normal.log_likelihood, abs=1e-5)
    assert fit.ks_statistic == pytest.approx(normal.ks_statistic, abs=1e-6)


@pytest.mark.parametrize(
    ("values", "options", "limit"),
    [
        (stats.gamma(0.3).ppf(LEVELS), {}, "nears the least value"),
        (LEVELS, {"location": 0}, "Weibull"),
        (stats.pareto(2).ppf(LEVELS), {"location": 0}, "Pareto"),
        (-stats.lognorm(1).ppf(LEVELS), {}, "falls without bound"),
    ],
)
def test_a_burr_that_runs_away_is_refused(values, options, limit):
    with pytest.raises(ValueError, match=f"no maximum.*{limit}"):
        priors.fit(priors.Burr, values, **options)


@pytest.mark.parametrize(
    ("arguments", "options", "message"),
    [
        ((priors.Gamma, [1, -2, 3]), {}, r"values\[1\] is -2.0, but it must be positive"),
        ((priors.Normal, [1, 2, np.nan]), {}, r"values\[2\] is nan"),
        ((priors.Gamma, [0.3, 0.1 + 0.2]), {}, "2 or more distinct values, got 1"),
        ((priors.Exponential, []), {}, "got 0"),
        ((priors.Burr, [1, 2, 3]), {}, "4 or more"),
        ((priors.Gamma, [[1, 2]]), {}, "1-dimensional"),
        ((priors.Gamma, ["a"]), {}, "numeric"),
        ((priors.Jeffreys, BETAS), {}, "cannot fit Jeffreys"),
        ((priors.Gamma(1, 1), BETAS), {}, "a Gamma object"),
        ((priors.Gamma, BETAS), {"location": 0}, "only Burr"),
        ((priors.Burr, BETAS), {"location": np.nan}, "location is nan"),
        ((priors.Burr, BETAS), {"location": 0.6}, "above 0.6"),
    ],
)
def test_bad_input(arguments, options, message):
    with pytest.raises(ValueError, match=message):
        priors.fit(*arguments, **options)


def test_host_work_is_float64_inside_a_float32_trace_and_refuses_traced_values():
    found = []
    with jax.enable_x64(False):
        jax.eval_shape(lambda: found.append(priors.KernelDensity(BETAS, "amise")))
        with pytest.raises(ValueError, match="outside jit"):
            jax.eval_shape(lambda values: priors.fit(priors.Gamma, values), BETAS)
        with pytest.raises(ValueError, match="outside jit"):
            jax.eval_shape(lambda values: priors.KernelDensity(values, "amise"), BETAS)
    assert found[0].bandwidth == priors.KernelDensity(BETAS, "amise").bandwidth


def test_amise_bandwidths_on_crows_running_estimates():
    burr = priors.Burr(3.5814, 0.76907, 0.44258, 0.092761)
    assert priors.KernelDensity(BETAS, "amise").bandwidth == pytest.approx(0.019156, abs=1e-6)
    epanechnikov = priors.KernelDensity(BETAS, burr, "epanechnikov")
    assert epanechnikov.bandwidth == pytest.approx(0.042408, abs=1e-6)


def gamma_roughness(k):
    """∫f″² for a gamma density of scale 1, with the singular power as the rule's weight."""

    def smooth(x):
        return (((k - 1) * (k - 2) - 2 * (k - 1) * x + x * x) * np.exp(-x)) ** 2

    value, _ = integrate.quad(smooth, 0, 60, weight="alg", wvar=(2 * k - 6, 0))
    return value * (stats.gamma.pdf(1, k) * np.e) ** 2


@pytest.mark.parametrize(
    ("reference", "roughness"),
    [
        (priors.Normal(0.6, 0.1), 3 / (8 * np.sqrt(np.pi) * 0.1**5)),
        (priors.Gamma(2.6, 1.0), gamma_roughness(2.6)),
        (priors.Gamma(2.0, 1.0), 5 / 4),
        (priors.GeneralUniform(0, 2, -3), 6.0),
    ],
)
def test_amise_bandwidth_against_exact_roughness(reference, roughness):
    expected = (2 * np.sqrt(np.pi) * 39 * roughness) ** -0.2
    assert priors.KernelDensity(BETAS, reference).bandwidth == pytest.approx(expected, rel=1e-7)


@pytest.mark.parametrize(
    ("reference", "message"),
    [
        (priors.Burr(2.5, 1.0, 0.4, 0.1), "infinite"),
        (priors.GeneralUniform(0, 2), "zero"),
        (priors.Normal(1e6, 1e-3), "out of reach"),
        (priors.Burr(4.0, 1.0, 5.0), "outside its support"),
        (priors.Jeffreys(), "improper"),
    ],
)
def test_a_reference_without_a_bandwidth_is_refused(reference, message):
    with pytest.raises(ValueError, match=message):
        priors.KernelDensity(BETAS, reference)
