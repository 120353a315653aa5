import jax
import numpy as np
import pytest
from scipy import integrate, stats

import bayesrel_jax as br
from bayesrel_jax.priors.competing_risks import PowerInverseGamma

Shape = br.HazardShape
BETA, THETA = np.array([0.5, 1.0, 6.0]), np.array([40.0, 9.0, 4.0])
PRIOR = PowerInverseGamma([3.0, 4.0], [1.0, 2.0])

# Each model with its hazard written out, and the age at which that starts.
MODELS = {
    "poly-Weibull": (
        br.PolyWeibull(BETA, THETA),
        lambda t: np.sum(BETA / THETA * (t / THETA) ** (BETA - 1)),
        0.0,
    ),
    "additive": (
        br.AdditiveHazard(
            [0.1, 0.02, 0.3, 0.2, 0.01],
            [*Shape.polynomial(1), Shape.power(-1), Shape.reciprocal(2), Shape.exponential(0.5)],
            start=0.2,
        ),
        lambda t: 0.1 + 0.02 * t + 0.3 / t + 0.2 / (2 + t) + 0.01 * np.exp(0.5 * t),
        0.2,
    ),
}


@pytest.mark.parametrize(("model", "hazard", "start"), MODELS.values(), ids=MODELS)
def test_curves_quantiles_and_draws_follow_the_hazard(model, hazard, start):
    def cumulative(t):
        return integrate.quad(hazard, start, t, epsabs=0, epsrel=1e-12)[0]

    @jax.jit
    def curves(m):
        draws = m.sample(jax.random.key(0), (1000,))
        ages = m.quantile(np.r_[0.0, -np.expm1(log_survival[:2]), 1.0])
        return m.log_survival(t), m.log_density(t), ages, m.reliability(draws)

    t = np.array([0.21, 3.0, 12.0])
    log_survival = -np.array([cumulative(s) for s in t])
    *values, uniform = curves(model)
    log_density = log_survival + np.log([hazard(s) for s in t])
    expected = log_survival, log_density, [start, *t[:2], np.inf]
    np.testing.assert_allclose(np.concatenate(values), np.concatenate(expected), rtol=1e-10)
    assert stats.kstest(uniform, "uniform").pvalue > 0.01


def test_mean_and_likelihood_with_causes():
    model, parts = MODELS["poly-Weibull"][0], stats.weibull_min(BETA, scale=THETA)
    causes = np.array([[1, 0, 0], [0, 1, 1], [1, 1, 1], [0, 0, 0]])
    data = br.Lifetimes([0.5, 2.0, 3.0, 3.5], [1, 1, 1, 0], counts=[2, 1, 1, 3], causes=causes)
    t = data.times[:, None]
    hazards = (parts.pdf(t) / parts.sf(t) * causes)[:3].sum(axis=1)
    exact = data.counts[:3] @ np.log(hazards) + data.counts @ parts.logsf(t).sum(axis=1)
    mean = integrate.quad(lambda t: parts.sf(t).prod(), 0, 20, epsabs=0, epsrel=1e-12)[0]
    found = jax.jit(lambda m: (m.log_likelihood(data), m.mean(), m.hazard(0.0)))(model)
    np.testing.assert_allclose(found, [exact, mean, np.inf], rtol=1e-11)


@pytest.mark.parametrize(
    ("build", "message"),
    [
        (lambda: br.PolyWeibull([2, 2], [1, 3]), r"beta\[0\] is 2.0, but the shapes must be dist"),
        (lambda: br.PolyWeibull([1, 2], [1, 3, 4]), "beta has length 2 and theta has length 3"),
        (lambda: br.PolyWeibull(1.0, [1.0]), "beta must be 1-dimensional"),
        (lambda: br.PolyWeibull([1, 2], [1, -3]), r"theta\[1\] is -3.0"),
        (lambda: br.PolyWeibull.with_priors(beta=[2, 2], theta=PRIOR), "distinct"),
        (lambda: br.PolyWeibull.with_priors(beta=[1, 2, 3], theta=PRIOR), "beta has length 3"),
        (lambda: br.PolyWeibull.with_priors(beta=[1, 2], theta=[1, 2]), "PowerInverseGamma"),
        (lambda: br.PolyWeibull.with_priors(theta=PRIOR), "give beta"),
        (lambda: br.AdditiveHazard([1.0], [Shape.power(-1)]), "start after 0"),
        (lambda: br.AdditiveHazard([1.0], Shape.polynomial(1)), "weights has length 1"),
        (lambda: br.AdditiveHazard.with_priors(shapes=Shape.polynomial(1), weights=PRIOR), "Gamma"),
    ],
)
def test_bad_input(build, message):
    with pytest.raises(ValueError, match=message):
        build()
