"""One catalogue of hard posteriors with exact answers, alone and inside a study.

Each data set is a row of numbers that sets the posterior's shape, and a unit by which it is
multiplied. So every replicate of a study has an exact answer too.
"""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from scipy import optimize, stats

import bayesrel_jax as br
from bayesrel_jax import designs, estimators, priors


class Line(br.Model):
    """In u = ln(x / unit): an inverse gamma of shape `a`, and a normal bump at u = 9."""

    x: float = br.parameter(0.0)

    def log_likelihood(self, data):
        unit, a, log_bump = data
        u = jnp.log(self.x / unit)
        return jnp.logaddexp(-a * (u + jnp.expm1(-u)), log_bump - (u - 9) ** 2 / 2)


class Plane(br.Model):
    """ln(x / unit) and ln y are normal, with deviation 0.3 and correlation `rho`."""

    y: float = br.parameter(0.0)
    x: float = br.parameter(0.0)

    def log_likelihood(self, data):
        unit, rho, _ = data
        u, v = jnp.log(self.x / unit) / 0.3, jnp.log(self.y) / 0.3
        return -((u - rho * v) ** 2 / (1 - rho**2) + v**2) / 2


class Case(NamedTuple):
    """`exact` is the distribution of x / unit. A `mean` of None does not exist."""

    model: Any
    shape: tuple[float, float]
    exact: Any
    mean: float | None
    jitter: float = 0.2  # of the unit's logarithm, from one replicate to the next


class TwoPeaks:
    """The posterior of `Line` with a = 12, and a bump that holds `share` of the mass."""

    def __init__(self, share):
        self.share, self.parts = (
            share,
            (stats.invgamma(12, scale=12), stats.lognorm(1, 0, np.exp(9))),
        )
        # At u = 0 the first part's likelihood is 1, and its density in u is that of x.
        self.log_bump = np.log(share / (1 - share) / self.parts[0].pdf(1.0) / np.sqrt(2 * np.pi))

    def mean(self):
        return (1 - self.share) * self.parts[0].mean() + self.share * self.parts[1].mean()

    def ppf(self, p):
        def miss(x):
            return (1 - self.share) * self.parts[0].cdf(x) + self.share * self.parts[1].cdf(x) - p

        return optimize.brentq(miss, 0.01, 1e8, xtol=1e-14, rtol=1e-15)


class Cut:
    """An inverse gamma of shape 12 below 0.9."""

    whole = stats.invgamma(12, scale=12)

    def mean(self):
        return 12 / 11 * stats.invgamma(11, scale=12).cdf(0.9) / self.whole.cdf(0.9)

    def ppf(self, p):
        return self.whole.ppf(p * self.whole.cdf(0.9))


FREE = Line.with_priors(x=priors.Jeffreys())
BOTH = Plane.with_priors(x=priors.Jeffreys(), y=priors.Jeffreys())


def inverse_gamma(a, **options):
    exact = stats.invgamma(a, scale=a)
    return Case(FREE, (a, -np.inf), exact, exact.mean() if a > 1 else None, **options)


def two_peaks(share):
    exact = TwoPeaks(share)
    return Case(FREE, (12.0, exact.log_bump), exact, exact.mean())


def bounded(low, high, a, exact):
    model = Line.with_priors(x=priors.GeneralUniform(low, high, 1))
    return Case(model, (a, -np.inf), exact, exact.mean(), jitter=0.0)


CATALOGUE = {
    "skewed": inverse_gamma(3.0),
    "heavy-tailed": inverse_gamma(1.2),
    "divergent": inverse_gamma(0.7),
    "very narrow": inverse_gamma(1e8),
    "narrow and far apart": inverse_gamma(40.0, jitter=5.0),
    "two-peaked": two_peaks(0.3),
    "a faint second peak": two_peaks(1e-7),
    "cut by the prior's edge": bounded(1e-3, 0.9, 12.0, Cut()),
    "nearly flat": bounded(1e-3, 1e3, 1e-13, stats.loguniform(1e-3, 1e3)),
    "ridged": Case(BOTH, (0.9995, 0.0), stats.lognorm(0.3), stats.lognorm(0.3).mean()),
}


@pytest.mark.parametrize("unit", [1.0, 3e-9])
@pytest.mark.parametrize("name", CATALOGUE)
def test_alone_each_answer_is_right_and_within_its_error(name, unit):
    case = CATALOGUE[name]
    unit = unit if case.jitter else 1.0
    post = br.posterior(case.model, np.array([unit, *case.shape]))
    answers = [(post.quantile("x", p), case.exact.ppf(p)) for p in (0.025, 0.975)]
    if case.mean is None:
        assert post.estimate("x").status == br.Status.DOES_NOT_EXIST
    else:
        answers.append((post.estimate("x"), case.mean))
    for found, exact in answers:
        assert found.ok
        assert abs(found.value - unit * exact) <= found.error + 1e-10 * unit * exact
        assert found.error <= 1e-6 * unit * exact


class Jittered(designs.Design):
    shape: np.ndarray
    jitter: np.ndarray

    def simulate(self, key, model):
        return jnp.append(jnp.exp(self.jitter * jax.random.normal(key)), self.shape)


def unit_of(data):
    return data[0]


@pytest.mark.filterwarnings("ignore::RuntimeWarning")  # of replicates that have no mean
@pytest.mark.parametrize("name", CATALOGUE)
def test_in_a_study_every_replicate_is_right(name):
    case = CATALOGUE[name]
    design = Jittered(np.array(case.shape), np.float64(case.jitter))
    chosen = {"bayes": estimators.Bayes(case.model), "unit": unit_of}
    result = br.run(br.Study({"x": 1.0}, design, "x", chosen, level=0.95), 300, keep=True)
    kept, unit = result.estimates("bayes", "x"), result.estimates("unit", "x").value
    if case.mean is None:
        assert result["bayes", "x"].failures == {"DOES_NOT_EXIST": 300}
    else:
        np.testing.assert_allclose(kept.value, unit * case.mean, rtol=1e-6)
    np.testing.assert_allclose(kept.lower, unit * case.exact.ppf(0.025), rtol=1e-4)
    np.testing.assert_allclose(kept.upper, unit * case.exact.ppf(0.975), rtol=1e-4)


class Gompertz(br.Distribution):
    """Its likelihood levels off, at the exponential's, as `growth` goes to 0."""

    rate: float = br.parameter(0.0)
    growth: float = br.parameter(0.0)

    def log_survival(self, t):
        return -self.rate * jnp.expm1(self.growth * t) / self.growth


class VagueGompertz:
    """By the trapezoid rule in ln growth, with the rate integrated out by hand."""

    def __init__(self, times, vague=0.001, top=5):
        u = np.linspace(-60, top, 200_001)
        self.growth, self.shape = np.exp(u), vague + times.size
        self.total = vague + sum(np.expm1(self.growth * t) for t in times) / self.growth
        log = (
            vague * (u - self.growth) + self.growth * times.sum() - self.shape * np.log(self.total)
        )
        self.weights = np.exp(log - log.max()) * (u[1] - u[0])
        self.weights[0] *= 0.5 + 1 / (vague * (u[1] - u[0]))  # all that lies below, in one
        self.weights /= self.weights.sum()


class CarelessGompertz(Gompertz):
    def log_survival(self, t):
        return -self.rate / self.growth * (jnp.exp(self.growth * t) - 1)


def test_cancellation_in_a_users_formula_raises_no_false_peak():
    data = br.Lifetimes(np.log1p(-5 * np.log1p(-(np.arange(20) + 0.5) / 20)) / 0.5)

    def mean(family, prior):
        return br.posterior(family.with_priors(rate=prior, growth=prior), data).estimate("rate")

    flat = priors.GeneralUniform(0, 10)
    assert float(mean(CarelessGompertz, flat)) == pytest.approx(float(mean(Gompertz, flat)), 1e-6)
    lost = mean(CarelessGompertz, priors.Gamma(0.001, 1000.0))
    assert lost.status == br.Status.NOT_FINITE and "expm1" in lost.message


def test_vague_priors_on_a_model_whose_arithmetic_underflows_before_the_range_ends():
    times = 1e-6 * np.random.default_rng(3).exponential(size=25)
    vague = priors.Gamma(0.001, 1000.0)
    post = br.posterior(Gompertz.with_priors(rate=vague, growth=vague), br.Lifetimes(times))
    exact = VagueGompertz(times, top=11)
    wanted = exact.weights @ (exact.shape / exact.total)
    assert float(post.estimate("rate")) == pytest.approx(wanted, rel=1e-6)


@pytest.mark.parametrize("growth", [0.3, 2.0])
def test_vague_priors_put_much_of_the_mass_below_the_smallest_float(growth):
    times = np.log1p(growth * np.random.default_rng(3).exponential(size=25)) / growth
    vague = priors.Gamma(0.001, 1000.0)
    post = br.posterior(Gompertz.with_priors(rate=vague, growth=vague), br.Lifetimes(times))
    exact = VagueGompertz(times)
    exposure = np.expm1(exact.growth * 0.5) / exact.growth
    means = [
        (post.estimate("growth"), exact.growth),
        (post.estimate("rate"), exact.shape / exact.total),
        (post.reliability(0.5), (1 + exposure / exact.total) ** -exact.shape),
    ]
    for found, given_growth in means:
        assert float(found) == pytest.approx(exact.weights @ given_growth, rel=1e-6)
    for p in (0.025, 0.975):
        rate, reliability = (
            float(post.quantile(g, p)) for g in ("rate", br.Curve("reliability", 0.5))
        )
        below = stats.gamma.cdf(rate * exact.total, exact.shape)
        assert exact.weights @ below == pytest.approx(p, abs=1e-6)
        below = stats.gamma.sf(-np.log(reliability) / exposure * exact.total, exact.shape)
        assert exact.weights @ below == pytest.approx(p, abs=1e-6)
    assert float(post.quantile("growth", 0.025)) == 0.0  # it is far below 1e-308


def test_one_interval_under_the_default_priors():
    shape = priors.GeneralUniform(0.2, 200, 1)
    model = br.Weibull.with_priors(shape=shape, scale=priors.Jeffreys())
    post = br.posterior(model, br.Lifetimes.from_intervals([1.0], [10.0]))
    # The likelihood's integral over ln scale is ln 10 for every shape, which so keeps its prior.
    assert float(post.quantile("shape", 0.5)) == pytest.approx(np.sqrt(40), rel=1e-6)
    np.testing.assert_allclose(post.interval("shape"), 0.2 * 1000 ** np.array([0.025, 0.975]), 1e-6)
    assert float(post.quantile("scale", 0.5)) == pytest.approx(3.728, abs=5e-4)


class Broken(br.Distribution):
    rate: float = br.parameter(0.0)
    flaw: float = br.parameter()

    def log_survival(self, t):
        rises = -self.rate * t * (1 + jnp.cos(5 * t))
        return jnp.where(self.flaw == 0, rises, jnp.where(self.rate > 1, jnp.nan, -self.rate * t))


@pytest.mark.parametrize("flaw", [0.0, 1.0])
def test_a_survival_function_that_rises_or_is_nan_gives_no_number(flaw):
    model = Broken.with_priors(rate=priors.Gamma(2.0, 1.0), flaw=flaw)
    found = br.posterior(model, br.Lifetimes([0.4, 0.5, 1.1, 1.6])).estimate("rate")
    assert found.status == br.Status.NOT_FINITE and np.isnan(found.value)


def test_float64_is_not_advised_to_those_who_have_it():
    assert "loat64" not in br.Status.INACCURATE.message
    with jax.enable_x64(False):
        assert "Float64" in br.Status.INACCURATE.message
