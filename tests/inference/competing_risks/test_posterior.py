import itertools
import json
from pathlib import Path

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from scipy import integrate, special, stats

import bayesrel_jax as br
from bayesrel_jax import Status, losses
from bayesrel_jax.inference.tuned.registry import tuned_posterior
from bayesrel_jax.priors.competing_risks import PowerInverseGamma

EXAMPLE = Path(__file__).parents[3] / "scripts" / "examples" / "berger_sun.csv"
TIMES = np.loadtxt(EXAMPLE, delimiter=",", skiprows=1, usecols=0)


def poly(beta=(0.5, 2.0), a=(15, 1.9), b=(430, 10_575_000)):
    return br.PolyWeibull.with_priors(beta=beta, theta=PowerInverseGamma(a, b))


@pytest.fixture(scope="module")
def paper():
    return br.posterior(poly(), br.Lifetimes(TIMES))


class BruteForce:
    """The posterior as a sum over every assignment of the failures to causes."""

    def __init__(self, model, data):
        self.beta, prior = model.known["beta"], model.priors["theta"]
        t, m = data.times[:, None], len(self.beta)
        entry = 0.0 if data.entry is None else data.entry[:, None]
        self.rate = prior.b + data.counts @ (t**self.beta - entry**self.beta)
        hazards = self.beta * t ** (self.beta - 1) * (1 if data.causes is None else data.causes)
        self.rows = np.repeat(np.arange(len(t)), (data.counts * data.failed).astype(int))
        choices = np.array(list(itertools.product(range(m), repeat=len(self.rows))), int)
        self.assigned = choices[..., None] == np.arange(m)
        self.shapes = prior.a + self.assigned.sum(axis=1)
        logs = special.gammaln(self.shapes) - self.shapes * np.log(self.rate)
        logs += prior.a * np.log(prior.b) - special.gammaln(prior.a)
        terms = hazards[self.rows, choices].prod(axis=1) * np.exp(logs.sum(axis=1))
        self.log_evidence, self.weights = np.log(terms.sum()), terms / terms.sum()

    def moments(self, order):
        return special.poch(self.shapes, -order / self.beta) * self.rate ** (order / self.beta)

    def laplace(self, loads):
        return self.weights @ np.prod((1 + loads / self.rate) ** -self.shapes, axis=1)


# Three causes, with a repeated row, a suspension, padding, late entry, and known and masked causes.
SMALL_MODEL = poly([0.6, 1.0, 3.0], [5.0, 2.5, 3.0], [9.0, 7.0, 30.0])
SMALL_COLUMNS = {
    "times": np.array([0.3, 1.1, 2.0, 2.4, 9.0, 3.1, 0.7]),
    "failed": np.array([1, 1, 0, 1, 1, 1, 1]),
    "counts": np.array([1, 2, 4, 1, 0, 1, 2]),
    "entry": np.array([0, 0.5, 1.0, 0, 0, 3.0, 0]),
    "causes": np.array(
        [[1, 1, 1], [1, 1, 0], [0, 0, 0], [0, 1, 1], [1, 1, 1], [1, 0, 1], [0, 1, 0]]
    ),
}
SMALL = br.Lifetimes(**SMALL_COLUMNS)
BRUTE = BruteForce(SMALL_MODEL, SMALL)


@pytest.fixture(scope="module")
def small():
    return br.posterior(SMALL_MODEL, SMALL)


def close(actual, expected, rtol=1e-11):
    np.testing.assert_allclose(actual, expected, rtol=rtol)


def test_berger_and_suns_example(paper):
    mean, covariance = paper.estimate("theta"), paper.covariance().value
    close(mean, [1002.59134883, 2466.85474084])
    close(paper.sd("theta"), [439.73632364, 887.463361729])
    close(paper.reliability([100, 1000, 3000]), [0.715018927223, 0.287524264736, 0.0347490122536])
    close(paper.log_evidence, -153.880504029)
    table_2 = [1002.60, 2466.85, 439.74, 887.46, -75823.10]
    close([*mean.value, *np.sqrt(np.diag(covariance)), covariance[0, 1]], table_2, rtol=1e-5)
    fitted = stats.invgamma([25.2603, 3.03472], scale=[752.174, 13_984_553])
    close(paper.approximate_quantile(0.9), fitted.ppf(0.9) ** np.array([2, 0.5]), rtol=1e-5)


def test_reference_cases(shared):
    @jax.jit
    def answers(post, t):
        return post.estimate("theta").value, post.sd("theta"), post.reliability(t).value

    for case in json.loads((shared / "reference" / "poly_weibull.json").read_text())[1:]:
        model = poly(case["beta"], case["a"], case["b"])
        post = br.posterior(model, br.Lifetimes(case["times"], case["failed"]))
        t, reliability = np.transpose(case["reliability"])
        close(np.r_[answers(post, t)], np.r_[case["mean"], case["sd"], reliability], rtol=1e-10)
        close(post.log_evidence, case["log_evidence"])


def test_closed_forms_agree_with_brute_force(small):
    t, point = 1.7, np.array([2.0, 1.5, 2.5])

    @jax.jit
    def answers(post):
        return {
            "mean": post.estimate("theta").value,
            "covariance": post.covariance().value,
            "log": post.estimate("theta", losses.Logarithmic()).value,
            "entropy": post.estimate("theta", losses.GeneralEntropy(3.0)).value,
            "cdf": post.probability("theta", at_most=2.0).value,
            "marginal": jnp.exp(post.log_marginal_density(point)),
            "joint": jnp.exp(post.log_density(point)),
            "R": post.reliability(t).value,
            "R variance": post.variance(br.Curve("reliability", t)).value,
            "R log": post.reliability(t, losses.Logarithmic()).value,
            "R entropy": post.reliability(t, losses.GeneralEntropy(2.0)).value,
            "hazard": post.hazard(t).value,
            "hazard variance": post.variance(br.Curve("hazard", t)).value,
            "hazard linex": post.hazard(t, losses.Linex(2.0)).value,
        }

    w, beta, rate, shapes = BRUTE.weights, BRUTE.beta, BRUTE.rate, BRUTE.shapes
    means, law = BRUTE.moments(1), stats.invgamma(shapes, scale=rate)
    second = (means.T * w) @ means + np.diag(w @ (BRUTE.moments(2) - means**2))
    densities = law.pdf(point**beta) * beta * point ** (beta - 1)
    h = beta * t ** (beta - 1)
    hazards = shapes @ (h / rate)
    expected = {
        "mean": w @ means,
        "covariance": second - np.outer(w @ means, w @ means),
        "log": np.exp((np.log(rate) - w @ special.digamma(shapes)) / beta),
        "entropy": (w @ BRUTE.moments(-3)) ** (-1 / 3),
        "cdf": w @ law.cdf(2.0**beta),
        "marginal": w @ densities,
        "joint": w @ densities.prod(axis=1),
        "R": BRUTE.laplace(t**beta),
        "R variance": BRUTE.laplace(2 * t**beta) - BRUTE.laplace(t**beta) ** 2,
        "R log": np.exp(-w @ shapes @ (t**beta / rate)),
        "R entropy": BRUTE.laplace(-2 * t**beta) ** -0.5,
        "hazard": w @ hazards,
        "hazard variance": w @ (shapes @ (h / rate) ** 2 + hazards**2) - (w @ hazards) ** 2,
        "hazard linex": -np.log(BRUTE.laplace(2 * h)) / 2,
    }
    for name, value in answers(small).items():
        np.testing.assert_allclose(value, expected[name], rtol=1e-11, err_msg=name)
    close(small.log_evidence, BRUTE.log_evidence)


@pytest.mark.parametrize("p", [1e-30, 0.025, 0.5, 1 - 1e-9])
def test_quantiles_invert_the_brute_force_distribution(small, p):
    law = stats.invgamma(BRUTE.shapes, scale=BRUTE.rate)
    x = np.asarray(small.quantile("theta", p)) ** BRUTE.beta
    close(BRUTE.weights @ (law.cdf(x) if p < 0.5 else law.sf(x)), min(p, 1 - p), rtol=1e-10)


def test_cause_probabilities_agree_with_brute_force(small):
    expected = np.zeros((7, 3))
    expected[BRUTE.rows] = np.tensordot(BRUTE.weights, BRUTE.assigned, axes=1)
    close(small.cause_probabilities(), expected)


@given(
    st.lists(st.floats(-8, 8), min_size=6, max_size=6),
    st.lists(st.sampled_from([0, 1]), min_size=6, max_size=6),
    st.floats(0.1, 0.9),
    st.floats(1, 5),
    st.floats(1e-3, 30),
)
def test_two_causes_agree_with_brute_force(log_times, failed, low, high, a):
    model = poly([low, high], [a, 2.0], [1.0, 3.0])
    data = br.Lifetimes(np.r_[np.exp(log_times), [1.0] * 14], failed + [0] * 14)
    close(br.posterior(model, data).log_evidence, BruteForce(model, data).log_evidence)


def test_five_causes_agree_with_brute_force():
    model, data = (
        poly([0.4, 0.9, 1.5, 2, 3], [3] * 5, [4, 5, 6, 7, 8]),
        br.Lifetimes(TIMES[:5] / 1e3),
    )
    close(br.posterior(model, data).log_evidence, BruteForce(model, data).log_evidence)


def test_cause_probabilities_of_many_failures_add_up_to_the_mean_counts():
    beta, a, b = np.array([0.5, 1.0, 4.0]), np.array([3.0, 4.0, 5.0]), np.array([4.0, 5.0, 6.0])
    t = np.random.default_rng(0).weibull(beta, (300, 3)).min(axis=1)
    post = br.posterior(poly(beta, a, b), br.Lifetimes(t))
    # The mean hazard is linear in the mean counts, so three times reveal them.
    at = np.array([[0.1], [1.0], [2.0]])
    loads = beta * at ** (beta - 1) / (b + (t[:, None] ** beta).sum(axis=0))
    counts = np.linalg.solve(loads, post.hazard(at[:, 0]).value) - a
    close(post.cause_probabilities().sum(axis=0), counts, rtol=1e-9)


def test_updating_equals_a_refit(small):
    first, second = (
        br.Lifetimes(**{name: column[part] for name, column in SMALL_COLUMNS.items()})
        for part in (slice(3), slice(3, None))
    )
    updated = br.posterior(SMALL_MODEL, first).update(second)
    close(updated.log_evidence, BRUTE.log_evidence)
    close(updated.estimate("theta"), BRUTE.weights @ BRUTE.moments(1))


def test_a_suspension_alone_updates_the_evidence_by_the_reliability(paper):
    later = paper.update(br.Lifetimes([1000.0], [0]))
    close(np.exp(later.log_evidence - paper.log_evidence), 0.287524264736)


def test_without_failures_only_the_rate_moves():
    post = br.posterior(poly(), br.Lifetimes(TIMES, np.zeros(20)))
    beta, rate = (
        np.array([0.5, 2]),
        np.array([430 + np.sqrt(TIMES).sum(), 10_575_000 + TIMES @ TIMES]),
    )
    close(post.estimate("theta"), special.poch([15, 1.9], -1 / beta) * rate ** (1 / beta))


def test_infinite_moments_are_reported():
    # Every failure may be the other cause's, so the data never mend the prior's tail.
    post = br.posterior(poly(a=[2.0, 0.9]), br.Lifetimes(TIMES))
    mean = post.estimate("theta")
    assert mean.status.tolist() == [Status.DOES_NOT_EXIST, Status.OK] and np.isnan(mean.value[0])
    assert np.isinf(post.sd("theta")).all() and not post.covariance().ok.any()
    finite = br.posterior(poly(a=[2.1, 0.9]), br.Lifetimes(TIMES)).covariance()
    assert finite.ok.tolist() == [[False, True], [True, False]]
    assert post.estimate(lambda m: m.theta).status[0] == Status.DOES_NOT_EXIST


@pytest.mark.parametrize("target", ["theta", lambda m: m.theta])
def test_estimates_that_do_not_exist(paper, target):
    for rate in (1.0, 1e-9):  # at the second, no draw hints at the divergence
        status = paper.estimate(target, losses.HigginsTsokos(rate, rate)).status
        assert (status == Status.DOES_NOT_EXIST).all()
    assert (paper.estimate(target, losses.Harris()).status == Status.OUTSIDE_DOMAIN).all()


def test_linex_on_a_scale_rests_on_a_tail_that_draws_miss(paper):
    theta = np.geomspace(20, 1e6, 2000)
    log_density = np.asarray(paper.log_marginal_density(np.c_[theta, theta]))
    for a in (1e-3, 1.0):
        logs = log_density + (np.log(theta * np.log(theta[1] / theta[0])) - a * theta)[:, None]
        close(paper.estimate("theta", losses.Linex(a)), -special.logsumexp(logs, axis=0) / a, 1e-9)
    drawn = paper.estimate(lambda m: m.theta, losses.Linex(1.0))
    assert (drawn.status == Status.FEW_EFFECTIVE_DRAWS).all()


def test_harris_reliability_is_a_series_of_moments_or_diverges(paper):
    odds = sum(
        float(paper.reliability(1000.0, losses.GeneralEntropy(-k))) ** k for k in range(1, 60)
    )
    harris = paper.reliability(1000.0, losses.Harris())
    assert abs(harris.value - odds / (1 + odds)) < 4 * harris.error < 0.003
    vague = br.posterior(poly(a=[0.5, 0.5]), br.Lifetimes(TIMES, np.zeros(20)))
    assert vague.reliability(1000.0, losses.Harris()).status == Status.DOES_NOT_EXIST


def test_draws_follow_the_exact_posterior(paper):
    drawn, exact = paper.estimate(lambda m: m.theta), paper.estimate("theta").value
    assert (abs(drawn.value - exact) < 4 * drawn.error).all()
    close(drawn.error, paper.sd("theta") / 128, rtol=0.1)
    draws = np.asarray(paper.sample(jax.random.key(1), (2000,)))
    for p in (0.025, 0.5, 0.9):
        shares = np.mean(draws <= np.asarray(paper.quantile("theta", p)), axis=0)
        assert (abs(shares - p) < 4 * np.sqrt(p * (1 - p) / 2000)).all()


def test_gradients_match_finite_differences():
    def answers(x):
        prior = PowerInverseGamma.from_moments([1000.0, 3000.0 * x[0]], [600.0, 1600.0])
        model = br.PolyWeibull.with_priors(beta=[0.5 * x[1], 2.0], theta=prior)
        post = br.posterior(model, br.Lifetimes(TIMES[:5] * x[2]))
        median = post.quantile("theta", 0.5).value
        return post.log_evidence + jnp.log(post.estimate("theta").value[0] * median[1])

    both, step = jax.jit(jax.value_and_grad(answers)), 1e-6 * np.eye(3)
    differences = [(both(1 + h)[0] - both(1 - h)[0]) / 2e-6 for h in step]
    close(both(np.ones(3))[1], differences, rtol=1e-6)


def test_a_batch_reports_each_data_set_apart(paper):
    def mean(times, counts):
        return br.posterior(poly(), br.Lifetimes(times, counts=counts)).estimate("theta")

    ones = np.ones(20)
    result = jax.jit(jax.vmap(mean))(
        np.array([TIMES, -TIMES, TIMES]), np.array([ones, ones, 2 * ones])
    )
    close(result.value[0], paper.estimate("theta"))
    assert result.status[:, 0].tolist() == [0, Status.INVALID_DATA, Status.INVALID_PARAMETER]


def test_new_numbers_compile_nothing(paper, compilations):
    paper.estimate("theta")
    compilations.clear()
    data = br.Lifetimes(2 * TIMES, TIMES < 1000)
    br.posterior(poly([0.7, 3.0], [4.0, 5.0], [50.0, 1e9]), data).estimate("theta")
    assert not compilations


def test_float32_is_within_its_stated_error(paper):
    with jax.enable_x64(False):
        mean = br.posterior(poly(), br.Lifetimes(TIMES)).estimate("theta")
    value, error = np.asarray(mean.value), np.asarray(mean.error)
    assert value.dtype == np.float32 and (error < 1e-4 * value).all()
    assert (abs(value - np.asarray(paper.estimate("theta"))) < error).all()


def test_five_thousand_failures_agree_with_integration():
    rng, beta = np.random.default_rng(0), np.array([0.5, 2.0])
    t = (rng.weibull(beta, (5000, 2)) * [750, 3000]).min(axis=1)
    post = br.posterior(poly(), br.Lifetimes(t))
    # The sum of the λ_j rate_j integrates out, which leaves the first one's share u.
    rate = np.array([430, 10_575_000]) + (t[:, None] ** beta).sum(axis=0)
    h, u = beta * t[:, None] ** (beta - 1) / rate, np.linspace(0.7, 0.95, 201)
    logs = np.log(h @ [u, 1 - u]).sum(axis=0) + 14 * np.log(u) + 0.9 * np.log1p(-u)
    w = special.softmax(logs)
    exact = w @ (rate / np.c_[u, 1 - u]) ** (1 / beta) * special.poch(5016.9, -1 / beta)
    close(post.estimate("theta"), exact, rtol=1e-10)


def test_additive_hazard_agrees_with_integration():
    shapes = [br.HazardShape.power(-1), br.HazardShape.exponential(0.4)]
    gammas = [br.priors.Gamma(2.0, 0.2), br.priors.Gamma(3.0, 0.05)]
    model = br.AdditiveHazard.with_priors(shapes=shapes, weights=gammas, start=0.5)
    t = np.array([0.6, 1.5, 2.5, 4.0])
    post = br.posterior(model, br.Lifetimes(t, [1, 1, 0, 1]))
    x = np.linspace(0, 1, 801) ** 3
    u, v = np.meshgrid(4 * x, x, indexing="ij")
    density = stats.gamma.pdf(u, 2, scale=0.2) * stats.gamma.pdf(v, 3, scale=0.05)
    density *= np.exp(-u * np.log(t / 0.5).sum() - v * (np.exp(0.4 * t) - np.exp(0.2)).sum() / 0.4)
    density *= np.prod([u / s + v * np.exp(0.4 * s) for s in t[[0, 1, 3]]], axis=0)
    mass, *sums = (
        integrate.simpson(integrate.simpson(density * g, x=x), x=4 * x)
        for g in (1, u, v, np.exp(u), np.exp(v))
    )
    close(post.log_evidence, np.log(mass), rtol=1e-7)
    close(post.estimate("weights"), np.divide(sums[:2], mass), rtol=1e-6)
    close(
        post.estimate("weights", losses.Linex(-1.0)), np.log(np.divide(sums[2:], mass)), rtol=1e-6
    )
    assert post.estimate("weights", losses.Linex(-20.0)).ok.tolist() == [False, True]
    assert br.posterior(model, br.Lifetimes(t / 2, [1, 1, 0, 1])).status == Status.IMPOSSIBLE_DATA


@pytest.mark.parametrize(
    ("model", "data", "message"),
    [
        (poly(), br.Lifetimes([1.0, 2.0], upper=[1.0, 3.0]), r"upper\[1\] is 3.0.*exact time"),
        (poly(), SMALL, "3 columns, but the model has 2"),
        (poly(), br.Lifetimes([1.0], counts=[1e9]), "1,000,000,001 terms"),
        (poly(range(1, 7), [1] * 6, [1] * 6), br.Lifetimes(np.ones(500)), "limits are 1,000,000"),
    ],
)
def test_what_the_recursion_cannot_take_is_refused(model, data, message):
    with pytest.raises(ValueError, match=message):
        br.posterior(model, data)


@pytest.mark.parametrize("a", [(15, 1.9), (2.01, 300)])
def test_the_stand_in_for_studies_gives_the_exact_mean_or_gives_up(a):
    model = poly(a=a)
    quick = tuned_posterior(model, None, br.designs.Complete(20), ("theta",), None)
    for failed in (TIMES > 0, TIMES < 500):
        exact = br.posterior(model, br.Lifetimes(TIMES, failed)).estimate("theta")
        close(quick_mean(quick, TIMES, failed), exact)
    assert (quick_mean(quick, TIMES * 1e200, failed).status == Status.INACCURATE).all()


@jax.jit
def quick_mean(quick, times, failed):
    return quick(br.Lifetimes(times, failed)).estimate("theta")
