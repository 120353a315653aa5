import jax
import numpy as np
import pytest
from scipy import special, stats

from bayesrel_jax.priors.competing_risks import PowerInverseGamma

BETA = np.array([0.5, 2.0])
PAPER = PowerInverseGamma(a=[15, 1.9], b=[430, 10_575_000])


def test_density_and_draws_are_those_of_a_transformed_inverse_gamma():
    prior, law = PAPER.given(BETA), stats.invgamma(PAPER.a, scale=PAPER.b)
    x = np.array([[300.0, 900.0], [2000.0, 5000.0]])
    exact = law.logpdf(x**BETA) + np.log(BETA * x ** (BETA - 1))
    log_density, draws = jax.jit(
        lambda p: (p.log_density(x), p.sample(jax.random.key(0), (2000,)))
    )(prior)
    np.testing.assert_allclose(log_density, exact, rtol=1e-12)
    assert stats.kstest(law.cdf(np.asarray(draws) ** BETA).ravel(), "uniform").pvalue > 0.01


def test_moments_are_matched():
    mean, sd = np.array([1002.591, 2466.855]), np.array([439.736, 887.463])
    prior = PowerInverseGamma.from_moments(mean, sd).given(BETA)
    first, second = (prior.b ** (k / BETA) * special.poch(prior.a, -k / BETA) for k in (1, 2))
    np.testing.assert_allclose([first, np.sqrt(second - first**2)], [mean, sd], rtol=1e-12)
    rough = PowerInverseGamma.from_moments(mean, sd, approximate=True).given(BETA)
    printed = (3 + 1 / (1 - (1 + (sd / mean) ** 2) ** (-BETA / 2))) / (2 * BETA)
    np.testing.assert_allclose(rough.a, printed, rtol=1e-12)


@pytest.mark.parametrize(
    ("build", "message"),
    [
        (lambda: PowerInverseGamma([1, 0], [1, 1]), r"a\[1\] is 0.0"),
        (lambda: PowerInverseGamma([1, 1], [1, 1, 1]), "a has length 2 and b has length 3"),
        (lambda: PowerInverseGamma([1, 1]), "give a and b"),
        (lambda: PowerInverseGamma.from_moments([1, 1], [-2, 1]), r"sd\[0\] is -2.0"),
        (lambda: PAPER.given([1.0]), "beta has length 1"),
        (lambda: PAPER.log_density(1.0), "given"),
    ],
)
def test_bad_input(build, message):
    with pytest.raises(ValueError, match=message):
        build()
