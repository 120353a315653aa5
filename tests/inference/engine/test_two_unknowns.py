"""Two unknowns against a dense product rule on SciPy's densities, in awkward cases."""

import numpy as np
import pytest
from scipy import special, stats

import bayesrel_jax as br
from bayesrel_jax import losses, priors

RNG = np.random.default_rng(5)
X, W = np.polynomial.legendre.leggauss(12)


def rule(low, high, panels=40):
    """Nodes that are evenly spread in logs, and their weights."""
    edges = np.linspace(np.log(low), np.log(high), panels + 1)
    half = np.diff(edges)[:, None] / 2
    nodes = np.exp(edges[:-1, None] + half * (X + 1)).ravel()
    return nodes, nodes * (half * W).ravel()


def weibull_fleet():
    """Three failures among a thousand units: a long, curved ridge."""
    times, failed, counts = [230.0, 334.0, 990.0, 1000.0], [1, 1, 1, 0], [1, 1, 1, 1000]
    (k, wk), (s, ws) = rule(0.02, 12), rule(500, 1e11, 200)
    k, s = k[:, None], s[None]
    log_p = sum(stats.weibull_min.logpdf(t, k, scale=s) for t in times[:3]) - 1000 * (1000 / s) ** k
    log_p += stats.gamma.logpdf(k, 3, scale=0.7) + stats.lognorm.logpdf(s, 2, scale=np.exp(9))
    model = br.Weibull.with_priors(shape=priors.Gamma(3, 0.7), scale=priors.LogNormal(9, 2))
    data = br.Lifetimes(times, failed, counts=counts)
    return model, data, {"shape": k, "scale": s}, log_p + np.log(np.outer(wk, ws))


def weibull_theta():
    """θ is the scale to the power of the shape, so the two are correlated above 0.99."""
    times = 1000 * RNG.weibull(2.0, 30)
    (k, wk), (theta, wt) = rule(0.3, 6, 60), rule(10, 1e19, 150)
    k, theta = k[:, None], theta[None]
    log_p = 30 * np.log(k / theta) + (k - 1) * np.log(times).sum()
    log_p -= (times ** k[..., None]).sum(-1) / theta
    log_p += stats.gamma.logpdf(k, 3, scale=0.7) + stats.lognorm.logpdf(theta, 5, scale=np.exp(12))
    model = br.WeibullTheta.with_priors(shape=priors.Gamma(3, 0.7), theta=priors.LogNormal(12, 5))
    return (
        model,
        br.Lifetimes(times),
        {"shape": k, "theta": theta},
        log_p + np.log(np.outer(wk, wt)),
    )


def johnson():
    """The support's edge moves with both the data and the other unknown."""
    times = 10 + 80 * special.expit(RNG.normal(size=12) / 0.8)
    (below, wb), (above, wa) = rule(1e-4, 150), rule(1e-4, 300)
    location = times.min() - below[:, None]
    scale = times.max() - location + above[None]
    log_p = sum(stats.johnsonsb.logpdf(t, 0.0, 0.8, location, scale) for t in times)
    log_p += stats.norm.logpdf(location, 8, 10) + stats.nakagami.logpdf(scale, 5, scale=85)
    model = br.JohnsonSB.with_priors(
        gamma=0.0, delta=0.8, location=priors.Normal(8, 10), scale=priors.Nakagami(5, 85**2)
    )
    values = {"location": location, "scale": scale}
    return model, br.Lifetimes(times), values, log_p + np.log(np.outer(wb, wa))


def kinked_power_law():
    """A bounded prior on θ whose edge the posterior leans on, and kinks in the prior on β."""
    times = 3 * np.cumsum(RNG.exponential(size=25)) ** (1 / 0.6)
    pieces = [rule(a, b, 6) for a, b in [(0.4, 0.55), (0.55, 0.6), (0.6, 0.75)]]
    (beta, wb), (theta, wt) = map(np.concatenate, zip(*pieces, strict=True)), rule(0.2, 1.5)
    beta, theta = beta[:, None], theta[None]
    log_p = 25 * np.log(beta * theta**-beta) + (beta - 1) * np.log(times).sum()
    kernel = sum(np.maximum(1 - ((beta - c) / 0.1) ** 2, 0) for c in (0.5, 0.65)) * 3.75
    log_p += np.log(kernel / 1.3) - (times[-1] / theta) ** beta
    model = br.PowerLaw.with_priors(
        beta=priors.KernelDensity([0.5, 0.65], bandwidth=0.1, kernel="epanechnikov"),
        theta=priors.GeneralUniform(0.2, 1.5),
    )
    return model, br.Events(times), {"beta": beta, "theta": theta}, log_p + np.log(np.outer(wb, wt))


CASES = {f.__name__: f() for f in (weibull_fleet, weibull_theta, johnson, kinked_power_law)}


@pytest.mark.parametrize("name", CASES)
def test_estimates_and_evidence(name):
    model, data, values, log_p = CASES[name]
    post, evidence = br.posterior(model, data), special.logsumexp(log_p)
    p = np.exp(log_p - evidence)
    assert post.log_evidence == pytest.approx(evidence, abs=1e-7)
    first, second = values
    assert float(post.estimate(first)) == pytest.approx((p * values[first]).sum(), rel=1e-7)
    geometric = np.exp((p * np.log(values[second])).sum())
    assert float(post.estimate(second, losses.Logarithmic())) == pytest.approx(geometric, rel=1e-7)


@pytest.mark.parametrize("name", ["weibull_fleet", "weibull_theta"])
def test_marginal_probabilities_and_quantiles(name):
    model, data, values, log_p = CASES[name]
    post, p = br.posterior(model, data), np.exp(log_p - special.logsumexp(log_p))
    for axis, (parameter, nodes) in enumerate(values.items()):
        # The dense rule knows the distribution function exactly at its own panels' edges.
        below = np.cumsum(p.sum(axis=1 - axis).reshape(-1, X.size).sum(axis=1))
        panel = np.searchsorted(below, 0.05)
        edge = np.sqrt(nodes.ravel()[X.size * (panel + 1) - 1 :][:2].prod())
        assert float(post.quantile(parameter, below[panel])) == pytest.approx(edge, rel=1e-6)
