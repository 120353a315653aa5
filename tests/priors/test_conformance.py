"""One table of priors, through one set of checks against SciPy."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from scipy import special, stats

from bayesrel_jax import priors

POINTS = np.array([0.48, 0.5, 0.5, 0.53, 0.71, 1.2])


class Mixture:
    """An equal mixture of one SciPy distribution, moved to each of POINTS."""

    def __init__(self, kernel):
        self.kernel = kernel

    def logpdf(self, x):
        return special.logsumexp(self.kernel.logpdf(x[:, None] - POINTS), axis=1, b=1 / len(POINTS))

    def cdf(self, x):
        return self.kernel.cdf(x[:, None] - POINTS).mean(axis=1)

    def ppf(self, p):
        return np.resize(POINTS, len(p)) + self.kernel.ppf(p)

    def support(self):
        low, high = self.kernel.support()
        return POINTS.min() + low, POINTS.max() + high


TABLE = {
    "burr": (
        priors.Burr(3.5814, 0.76907, 0.44258, 0.092761),
        stats.burr12(3.5814, 0.76907, 0.44258, 0.092761),
    ),
    "burr-singular": (priors.Burr(0.5, 3.0, scale=1e4), stats.burr12(0.5, 3.0, scale=1e4)),
    "burr-steep": (priors.Burr(60.0, 0.3, -2.0), stats.burr12(60.0, 0.3, -2.0)),
    "gamma": (priors.Gamma(3, 0.7), stats.gamma(3, scale=0.7)),
    "gamma-singular": (priors.Gamma(0.3, 1e-12), stats.gamma(0.3, scale=1e-12)),
    "gamma-narrow": (priors.Gamma(1e4, 0.003), stats.gamma(1e4, scale=0.003)),
    "inverse-gamma": (priors.InverseGamma(10, 25.514), stats.invgamma(10, scale=25.514)),
    "inverse-gamma-heavy": (priors.InverseGamma(0.6, 1e21), stats.invgamma(0.6, scale=1e21)),
    "nakagami": (priors.Nakagami(2, 7327.85), stats.nakagami(2, scale=7327.85**0.5)),
    "nakagami-narrow": (
        priors.Nakagami(3738.4, 7327.85),
        stats.nakagami(3738.4, scale=7327.85**0.5),
    ),
    "exponential": (priors.Exponential(30), stats.expon(scale=30)),
    "exponential-tiny": (priors.Exponential(1e-21), stats.expon(scale=1e-21)),
    "lognormal": (priors.LogNormal(0.34, 0.115), stats.lognorm(0.115, scale=np.exp(0.34))),
    "normal": (priors.Normal(-1.5, 0.2), stats.norm(-1.5, 0.2)),
    "uniform": (priors.GeneralUniform(5, 50), stats.uniform(5, 45)),
    "uniform-negative": (priors.GeneralUniform(-3, -1), stats.uniform(-3, 2)),
    "uniform-about-zero": (priors.GeneralUniform(-3, 2), stats.uniform(-3, 5)),
    "log-uniform": (priors.GeneralUniform(1e-9, 1e9, 1), stats.loguniform(1e-9, 1e9)),
    "power-2": (priors.GeneralUniform(5, 50, 2), stats.truncpareto(1, 10, scale=5)),
    "power-near-1": (priors.GeneralUniform(5, 50, 1.04), stats.truncpareto(0.04, 10, scale=5)),
    "power-negative": (priors.GeneralUniform(5, 50, -2), stats.truncpareto(-3, 10, scale=5)),
    "power-from-zero": (priors.GeneralUniform(0, 4, 0.5), stats.powerlaw(0.5, scale=4)),
    "gaussian": (priors.KernelDensity(POINTS, 0.02), Mixture(stats.norm(0, 0.02))),
    "epanechnikov": (
        priors.KernelDensity(POINTS, 0.04, "epanechnikov"),
        Mixture(stats.beta(2, 2, -0.04, 0.08)),
    ),
}
LEVELS = np.array([1e-6, 1e-3, 0.05, 0.3, 0.5, 0.7, 0.95, 1 - 1e-3, 1 - 1e-6])
SIZE = 128  # every probe is padded to this, so that each class compiles once

each_prior = pytest.mark.parametrize(("prior", "peer"), TABLE.values(), ids=TABLE)
log_density = jax.jit(lambda prior, x: prior.log_density(x))
cdf = jax.jit(lambda prior, x: prior.cdf(x))


def at(function, prior, x):
    result = function(prior, np.resize(x, SIZE))
    return jax.tree.map(lambda leaf: np.asarray(leaf)[: len(x)], result)


@each_prior
def test_density_cdf_and_support(prior, peer):
    low, high = peer.support()
    np.testing.assert_allclose(prior.support, (low, high), rtol=1e-14)
    x = np.r_[peer.ppf(LEVELS), low - 1, high + 1]
    x = x[np.isfinite(x)]
    # SciPy's own narrow densities lose five digits to cancellation.
    np.testing.assert_allclose(at(log_density, prior, x), peer.logpdf(x), rtol=1e-11, atol=5e-11)
    np.testing.assert_allclose(at(cdf, prior, x), peer.cdf(x), rtol=1e-9)
    ends = np.array([-np.inf, np.inf, np.nan])
    np.testing.assert_array_equal(at(log_density, prior, ends), [-np.inf, -np.inf, np.nan])
    np.testing.assert_allclose(at(cdf, prior, ends), [0, 1, np.nan], rtol=1e-15)
