"""Posteriors under a Jeffreys scale, against plain grids on likelihoods written out here."""

import numpy as np
import pytest
from scipy import integrate, special, stats

import bayesrel_jax as br
from bayesrel_jax import priors

JEFFREYS, SHAPE = priors.Jeffreys(), priors.GeneralUniform(0.5, 20, 1)
GROWTH = br.PowerLaw.with_priors(beta=JEFFREYS, theta=JEFFREYS)
WEIBULL = br.Weibull.with_priors(shape=SHAPE, scale=JEFFREYS)
TIMES = np.array([3.0, 5, 8, 9, 12, 15, 20, 22])
FAILED, COUNTS = np.array([1, 1, 0, 1, 1, 1, 0, 1]), np.array([1, 2, 3, 1, 2, 1, 4, 2])
ENTRY = np.array([0.0, 0, 2, 0, 4, 0, 0, 10])
LIVES = br.Lifetimes(TIMES, FAILED, counts=COUNTS, entry=ENTRY)


def life_likelihood(k, scale):
    rows = zip(TIMES, FAILED, COUNTS, ENTRY, strict=True)
    return sum(
        c * (f * np.log(k / t * (t / scale) ** k) - (t / scale) ** k + (e / scale) ** k)
        for t, f, c, e in rows
    )


def fleet_likelihood(k, scale):
    failures = sum(np.log(k / t * (t / scale) ** k) for t in TIMES)
    return failures - (12 / scale) ** k - (30 / scale) ** k


def grouped_likelihood(k, scale):
    means = [(b / scale) ** k - (a / scale) ** k for a, b in ((0, 4), (4, 10), (15, 30))]
    return sum(n * np.log(m) - m for n, m in zip((5, 6, 9), means, strict=True))


class Grid:
    """Gauss-Legendre in ln k and in y = k ln(20 / scale), up to a limit on y for each k."""

    def __init__(self, likelihood, low, high):
        self.likelihood, (self.x, self.w) = likelihood, np.polynomial.legendre.leggauss(400)
        self.k = (low * (high / low) ** ((1 + self.x) / 2))[:, None]

    def sum(self, g, top=6.0):
        y = -12 + (top + 12) * (1 + self.x) / 2
        with np.errstate(all="ignore"):
            scale = 20 * np.exp(-y / self.k)
            terms = np.exp(self.likelihood(self.k, scale)) / self.k * (top + 12) * g(self.k, scale)
        return self.w @ np.nan_to_num(terms) @ self.w

    def mean(self, g):
        return self.sum(g) / self.sum(lambda *_: 1)

    def below(self, top):
        return self.sum(lambda *_: 1, np.clip(top(self.k), -12, 6)) / self.sum(lambda *_: 1)


def test_a_censored_and_truncated_weibull():
    post, grid = br.posterior(WEIBULL, LIVES), Grid(life_likelihood, 0.5, 20)
    means = [
        ("shape", lambda k, s: k),
        ("scale", lambda k, s: s),
        ("mean", lambda k, s: s * special.gamma(1 + 1 / k)),
        (br.Curve("quantile", 0.1), lambda k, s: s * (-np.log(0.9)) ** (1 / k)),
        (br.Curve("reliability", 7.0), lambda k, s: np.exp(-((7 / s) ** k))),
        (br.Curve("hazard", 7.0), lambda k, s: k / 7 * (7 / s) ** k),
    ]
    for target, g in means:
        assert float(post.estimate(target)) == pytest.approx(grid.mean(g), rel=1e-8)
    scale = float(post.quantile("scale", 0.9))
    assert grid.below(lambda k: k * np.log(20 / scale)) == pytest.approx(0.1, rel=1e-7)
    r = float(post.quantile(br.Curve("reliability", 7.0), 0.9))
    assert grid.below(lambda k: np.log(-np.log(r) * (20 / 7) ** k)) == pytest.approx(0.1, rel=1e-7)


def test_both_forms_of_the_weibull_share_a_posterior_under_the_default_powers():
    model = br.WeibullTheta.with_priors(shape=priors.GeneralUniform(0.5, 20, 2), theta=JEFFREYS)
    post, grid = br.posterior(model, LIVES), Grid(life_likelihood, 0.5, 20)
    assert float(post.estimate("shape")) == pytest.approx(grid.mean(lambda k, s: k), rel=1e-8)
    assert float(post.estimate("theta")) == pytest.approx(grid.mean(lambda k, s: s**k), rel=1e-7)


@pytest.mark.parametrize(
    ("data", "likelihood"),
    [
        (br.Fleet([br.Events(TIMES[:4], 12), br.Events(TIMES[4:], 30)]), fleet_likelihood),
        (br.GroupedEvents([0, 4, 15], [4, 10, 30], [5, 6, 9]), grouped_likelihood),
    ],
)
def test_fleets_and_grouped_counts(data, likelihood):
    post, grid = br.posterior(GROWTH, data), Grid(likelihood, 0.01, 20)
    forecast = br.Forecast(post, [12.0, 30.0])

    def ahead(k, s):
        return sum(((t + 5) / s) ** k - (t / s) ** k for t in (12, 30))

    pairs = [
        (post.estimate("lam"), lambda k, s: s**-k),
        (post.estimate(br.Curve("mtbf", 30.0)), lambda k, s: 30 / k * (s / 30) ** k),
        (forecast.expected_failures(5.0), ahead),
        (forecast.probability(5.0, at_most=2), lambda k, s: stats.poisson.cdf(2, ahead(k, s))),
    ]
    for estimate, g in pairs:
        assert float(estimate) == pytest.approx(grid.mean(g), rel=1e-7)


@pytest.mark.parametrize("n", [3, 40, 200_000])
def test_one_system_has_a_gamma_posterior(n):
    times = np.arange(1.0, n + 1) ** 1.5
    post, total = br.posterior(GROWTH, br.Events(times)), np.log(times[-1] / times).sum()
    exact = stats.gamma(n - 1, scale=1 / total)
    assert float(post.estimate("beta")) == pytest.approx(exact.mean(), rel=1e-9)
    assert float(post.quantile("beta", 0.025)) == pytest.approx(exact.ppf(0.025), rel=1e-9)
    assert post.estimate("theta").status == br.Status.DOES_NOT_EXIST
    median = float(post.quantile("theta", 0.5))
    above = integrate.quad(
        lambda p: special.gammainc(n, (times[-1] / median) ** exact.ppf(p)), 0, 1, epsabs=1e-10
    )
    assert above[0] == pytest.approx(0.5, abs=1e-7)


def test_a_mean_exists_only_with_enough_failures():
    model = br.Exponential.with_priors(scale=JEFFREYS)
    assert float(br.posterior(model, br.Lifetimes([2, 5])).estimate("scale")) == pytest.approx(7)
    for post in (
        br.posterior(model, br.Lifetimes([2])),
        br.posterior(WEIBULL, br.Lifetimes([2, 5], [1, 0])),
    ):
        assert post.estimate("scale").status == br.Status.DOES_NOT_EXIST
    # Two failures and a shape from 1/2 up diverge only as a logarithm, at that very edge.
    assert not br.posterior(WEIBULL, br.Lifetimes([2, 5])).estimate("scale").ok
