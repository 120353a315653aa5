import math

import jax
import jax.numpy as jnp
import mpmath as mp
import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from scipy import special, stats

import bayesrel_jax as br
from bayesrel_jax import designs, estimators, losses
from bayesrel_jax.inference.exact.nonparametric.posterior import count_units
from bayesrel_jax.inference.tuned.registry import tuned_posterior
from bayesrel_jax.models.marginal_reliability import given_counts
from bayesrel_jax.numerics.expectations import Mean, Variance

KINDS = ("gamma", "simple")
guess = br.ExtendedProcess.from_weibull


def mean(t):
    return 2 * t


def variance(t):
    return 4 * t


def paper(kind="gamma"):
    return br.ExtendedProcess.from_moments(mean, variance, kind)


def sample(alive, failed, t):
    return br.Lifetimes([t / 2, 2 * t], counts=[failed, alive])


def paper_exponent(kind, t):
    """-ln E R(t)^k for the paper's prior, in closed form."""
    t = mp.mpf(t)
    if kind == "gamma":
        return lambda k: (t + 0.5 / k) * mp.log(1 + 2 * k * t) - t
    return lambda k: 2 * t - 2 * mp.log(1 + k * t) / k


def exact_sum(exponent, x, m):
    powers = [x + mp.mpf(j) for j in range(m + 1)]
    terms = [mp.exp(-exponent(k)) if k else 1 for k in powers]
    return mp.fdot([(-1) ** j * math.comb(m, j) for j in range(m + 1)], terms)


def exact_for_every_count(exponent, n, digits):
    """The posterior mean and variance for x = 0, ..., n, by repeated differences."""
    with mp.workdps(digits):
        sums = np.array([mp.mpf(1)] + [mp.exp(-exponent(mp.mpf(k))) for k in range(1, n + 3)])
        rows = []
        for _ in range(n + 1):
            first, second = sums[-2] / sums[-3], sums[-1] / sums[-3]
            rows.append((first, second - first**2))
            sums = sums[:-1] - sums[1:]
        return np.array(rows[::-1], float).T


def assert_right_and_honest(estimate, exact, rtol):
    error = np.abs(np.asarray(estimate.value) - exact)
    np.testing.assert_allclose(estimate.value, exact, rtol=rtol)
    assert np.all(error <= np.asarray(estimate.error))


def check_every_count(process, exponent, t, n, digits):
    x, at = np.arange(n + 1.0), np.full(n + 1, t)
    means, variances = exact_for_every_count(exponent, n, digits)
    assert_right_and_honest(given_counts(process, Mean(), at, x, n - x), means, 1e-9)
    assert_right_and_honest(given_counts(process, Variance(), at, x, n - x), variances, 1e-6)


@pytest.mark.parametrize(
    ("n", "alive", "t", "expected"),
    [
        (10, 9, 0.08214, (0.950093460114, 0.935963726126)),
        (10, 0, 3.3546, (0.00406700444665, 0.00429581848039)),
        (40, 24, 0.5, (0.613858266531, 0.60812636567)),
        (100, 100, 0.1, (0.999156276197, 0.99970441761)),
        (100, 3, 3.0, (0.028560209471, 0.028840038184)),
        (1000, 600, 0.5, (0.600586634853, 0.600345649542)),
        (1000, 0, 8.0, (3.54136278543e-08, 2.66291506902e-07)),
    ],
)
def test_reference_values(n, alive, t, expected):
    data = sample(alive, n - alive, t)
    found = [br.posterior(paper(kind), data).reliability(t).value for kind in KINDS]
    np.testing.assert_allclose(found, expected, rtol=1e-10)


@pytest.mark.parametrize("kind", KINDS)
@pytest.mark.parametrize(("n", "t"), [(1, 0.5), (7, 1e-4), (40, 0.01), (40, 30.0), (100, 0.5)])
def test_every_count_agrees_with_the_exact_sum(kind, n, t):
    check_every_count(paper(kind), paper_exponent(kind, t), t, n, 3 * n + 50)


@pytest.mark.parametrize("kind", KINDS)
@pytest.mark.parametrize(
    ("shape", "strength", "t"),
    [(1, 2, 0.5), (1.02, 1, 0.5), (4.5, 1, 0.2), (2.5, 1e-6, 1.0), (2.5, 1e4, 1.5)],
)
def test_weibull_guesses_agree_with_the_exact_sum_in_any_unit(kind, shape, strength, t):
    order = KINDS.index(kind) + 1

    def exponent(k):
        u = k * shape * t / (mp.mpf(strength) * order)
        return k * mp.mpf(t) ** shape * mp.hyp2f1(order, 1, mp.mpf(shape) + 1, -u)

    unit = 1e7 if kind == "gamma" else 1e-7
    check_every_count(guess(shape, unit, strength, kind), exponent, t * unit, 4, 30)


def test_jumps_that_grow_with_age_agree_with_the_exact_sum():
    def exponent(k):
        # β = s and τ = s, so ln(1 + k s (1 - s)) is integrated over (0, 1).
        root = mp.sqrt(1 + 4 / k)
        return 2 * root * mp.acoth(root) - 2

    process = br.ExtendedProcess.from_moments(lambda t: t**2 / 2, lambda t: t**3 / 3)
    check_every_count(process, exponent, 1.0, 60, 100)


@pytest.mark.parametrize("kind", KINDS)
def test_a_hundred_thousand_units(kind):
    n, t = 100_000, 0.5
    with mp.workdps(200):
        exponent = paper_exponent(kind, t)
        for m in (0, 1, 2, 25):
            exact = float(exact_sum(exponent, n - m + 1, m) / exact_sum(exponent, n - m, m))
            found = br.posterior(paper(kind), sample(n - m, m, t)).reliability(t)
            assert 1 - found.value == pytest.approx(1 - exact, rel=1e-8)
    # With shape 1, H(t) has a gamma or a Bessel density, and any count can be checked.
    h = np.exp(np.linspace(-6, 5, 100_001))
    if kind == "gamma":
        log_prior = stats.gamma.logpdf(h, 3, scale=t / 3)
    else:
        root = 2 * np.sqrt(6 * h * 6 / t)
        log_prior = np.log(special.i1e(root) / np.sqrt(h)) + root - h * 6 / t
    for x in (0, 1, 60_000, 99_000):
        weights = special.softmax(log_prior + np.log(h) - x * h + (n - x) * np.log(-np.expm1(-h)))
        post = br.posterior(guess(1, 1, 3, kind), sample(x, n - x, t))
        exact = weights @ np.exp(-h)
        assert post.reliability(t).value == pytest.approx(exact, rel=1e-9)
        deviation = np.sqrt(weights @ (np.exp(-h) - exact) ** 2)
        assert post.sd(br.Curve("reliability", t)) == pytest.approx(deviation, rel=1e-7)


def test_the_papers_tables():
    times = [0.08214, 0.14735, 0.38806, 0.48242, 0.51346]
    times += [0.53135, 0.64331, 0.70336, 0.80295, 3.35460]
    printed = {
        ("gamma", False): [95009, 87028, 74492, 64970, 56234, 47562, 37438, 27989, 18014, 5938],
        ("gamma", True): [99673, 93411, 82353, 73122, 64528, 55972, 46012, 36691, 26870, 6033],
        ("simple", False): [93590, 85770, 72864, 63080, 54643, 48415, 36408, 27319, 17692, 4421],
        ("simple", True): [99712, 91230, 79840, 70840, 62526, 54328, 44515, 35485, 25925, 7308],
    }
    misprints = {("gamma", False): [9], ("simple", False): [2, 3, 5, 9]}
    for (kind, left), column in printed.items():
        found = br.posterior(paper(kind), br.Lifetimes(times)).reliability(times, left=left)
        gaps = np.abs(1e5 * np.asarray(found) - column)
        assert list(np.flatnonzero(gaps > 7)) == misprints.get((kind, left), [])


@given(
    st.sampled_from(KINDS),
    st.floats(1, 4),
    st.floats(-2, 2),
    st.floats(0.1, 2),
    st.integers(3, 5000),
)
def test_it_is_a_probability_that_falls_with_time_and_rises_with_the_count(
    kind, shape, power, t, n
):
    times, x = np.meshgrid([t, 1.1 * t], [0.0, 1, n - 1, n])
    found = np.asarray(given_counts(guess(shape, 1, 10**power, kind), Mean(), times, x, n - x))
    assert np.all((found > 0) & (found <= 1))
    assert np.all(np.diff(found, axis=0) > 0)
    if kind == "gamma" or shape >= 2:  # see the next test
        assert np.all(np.diff(found, axis=1) < 0)


def test_a_simple_process_whose_clock_slows_can_give_a_rising_curve():
    # Each survivor is more evidence that the hazard's one Poisson batch of jumps was empty.
    t, n = np.array([1.0, 2.0]), 3
    found = br.posterior(guess(1, 1, 1, "simple"), sample(n, 0, 9.0)).reliability(t).value
    u = t / 2
    np.testing.assert_allclose(found, np.exp(-2 * u / ((1 + n * u) * (1 + (n + 1) * u))))
    assert found[1] > found[0]


@pytest.mark.parametrize("kind", KINDS)
def test_it_tends_to_the_guess_and_to_the_data(kind):
    t = np.array([0.0, 0.4, 1.5])
    sure = br.posterior(guess(2, 1, 1e12, kind), br.Lifetimes([0.2, 1.0], counts=[7, 3]))
    np.testing.assert_allclose(sure.reliability(t).value, np.exp(-(t**2)), rtol=1e-9)
    assert np.all(sure.sd(br.Curve("reliability", t)) < 1e-5)
    many = br.posterior(paper(kind), br.Lifetimes([0.2, 1.0], counts=[7e6, 3e6]))
    np.testing.assert_allclose(many.reliability(t).value, [1, 0.3, 0], atol=1e-6)


@pytest.mark.parametrize(("x", "m"), [(30, 10), (0, 1), (3, 0)])
def test_losses_that_need_one_power(x, m):
    t = 0.3
    post = br.posterior(paper(), sample(x, m, t))
    with mp.workdps(80):

        def moment(k, less=0):
            exponent = paper_exponent("gamma", t)
            return exact_sum(exponent, x + k, m - less) / exact_sum(exponent, x, m)

        tiny = mp.mpf("1e-20")
        cases = [(losses.GeneralEntropy(q), moment(-q) ** (-1 / q)) for q in (1.5, -2.5)]
        cases += [(losses.Logarithmic(), moment(tiny) ** (1 / tiny))]
        cases += [(losses.Harris(), 1 - 1 / moment(0, 1))] if m else []
    for loss, exact in cases:
        assert_right_and_honest(post.reliability(t, loss), float(exact), 1e-9)
    assert post.reliability(t, losses.GeneralEntropy(x + 2)).status == br.Status.DOES_NOT_EXIST
    if not m:
        assert post.reliability(t, losses.Harris()).status == br.Status.DOES_NOT_EXIST


def test_a_users_measure_under_an_exponential_loss():
    class InverseGaussian(br.LevyMeasure):
        tail_rate = 0.5

        def exponent(self, u):
            return 2 * u / (1 + jnp.sqrt(1 + 2 * u))

    # With shape 1 and strength 2, H(1) is inverse Gaussian with mean 1 and variance 1/2.
    post = br.posterior(guess(1, 1, 2, InverseGaussian()), sample(30, 20, 1.0))
    h = np.linspace(0.01, 3, 3000)
    r = np.exp(-h)
    weights = stats.invgauss.pdf(h, 0.5, scale=2) * r**30 * (1 - r) ** 20
    up, down = (np.log(np.average(np.exp(f * r), weights=weights)) for f in (2, -3))
    found = post.reliability(1.0, losses.HigginsTsokos(2, 3))
    assert_right_and_honest(found, (up - down) / 5, 1e-9)


def test_a_suspension_matters_only_before_the_time():
    t = [0.5, 1.0, 1.5]
    suspended = br.posterior(paper(), br.Lifetimes([0.2, 1.0], [1, 0])).reliability(t)
    complete = br.posterior(paper(), br.Lifetimes([0.2, 9.0])).reliability(t)
    np.testing.assert_array_equal(suspended.value[:2], complete.value[:2])
    assert suspended.status[2] == br.Status.EARLY_SUSPENSION
    assert np.isnan(suspended.value[2])
    inspected = br.posterior(paper(), br.Lifetimes([0.0, 1.0], upper=[0.5, 2.0])).reliability(t)
    np.testing.assert_array_equal(inspected.value[:2], complete.value[:2])
    assert inspected.status[2] == br.Status.UNDEFINED


def test_what_cannot_be_answered_says_so():
    post = br.posterior(paper(), sample(3, 2, 1.0))
    for ask in (
        lambda: post.hazard(1.0),
        lambda: post.estimate("shape"),
        lambda: post.interval(br.Curve("reliability", 1.0)),
    ):
        with pytest.raises(ValueError, match=r"cannot estimate .* it gives reliability"):
            ask()
    with pytest.raises(ValueError, match=r"t\[1\] is -1.0"):
        post.reliability([1.0, -1.0])
    with pytest.raises(ValueError, match=r"entry\[1\] is 0.5"):
        br.posterior(paper(), br.Lifetimes([1.0, 2.0], entry=[0.0, 0.5]))
    with pytest.raises(TypeError, match="takes Lifetimes"):
        br.posterior(paper(), br.Events([1.0, 2.0]))


def test_new_numbers_compile_nothing(compilations):
    def ask(shape, alive):
        return br.posterior(guess(shape, 1, 2), sample(alive, 3, 1.0)).reliability(1.0)

    ask(2, 5)
    compilations.clear()
    assert ask(3.5, 70).ok
    assert not compilations


def test_float32_under_jit_and_vmap_and_for_accelerators():
    def estimate(process, counts, t):
        return br.posterior(process, br.Lifetimes([t / 2, 2 * t], counts=counts)).reliability(t)

    counts = np.array([[16, 24], [1000, 0], [0, 100], [4e4, 6e4], [1, 1e5], [50, 3], [2, -1]])
    t = np.array([0.5, 8.0, 0.1, 0.5, 0.5, 0.05, 1.0])
    exact = np.asarray(given_counts(paper(), Mean(), t[:-1], counts[:-1, 1], counts[:-1, 0]))
    with jax.enable_x64(False):
        arguments = paper(), counts.astype(np.float32), t.astype(np.float32)
        batched = jax.jit(jax.vmap(estimate, (None, 0, 0)))
        found = jax.tree.map(np.asarray, batched(*arguments))
        flat = jax.jit(lambda counts, t: batched(paper(), counts, t).value)
        module = jax.export.export(flat, platforms=["cuda", "tpu"])(*arguments[1:]).mlir_module()
    assert "f64" not in module
    assert found.value.dtype == np.float32
    assert found.status[-1] == br.Status.INVALID_DATA
    assert_right_and_honest(jax.tree.map(lambda a: a[:-1], found), exact, 1e-5)


def test_float32_counts_a_few_survivors_among_very_many_units():
    with jax.enable_x64(False):
        alive, failed, _ = count_units(sample(3, 1e8, 2.0), jnp.asarray(0), jnp.asarray(2.0), False)
        assert (float(alive), float(failed)) == (3, 1e8)


def test_the_gradient_agrees_with_differences():
    def estimate(point):
        shape, scale, strength, t = point
        return br.posterior(guess(shape, scale, strength), sample(6, 4, 1.0)).reliability(t).value

    point = np.array([1.5, 1.2, 2.0, 0.8])
    differences = [(estimate(point + h) - estimate(point - h)) / 2e-5 for h in 1e-5 * np.eye(4)]
    np.testing.assert_allclose(jax.jit(jax.grad(estimate))(point), differences, rtol=1e-6)


def test_a_studys_table_gives_the_same_answers_or_gives_up():
    target = br.Curve("reliability", [0.5, 0.05])
    table = tuned_posterior(paper(), br.Exponential(1.0), designs.Complete(200), (target,), None)
    read = jax.jit(lambda data, target: table(data).estimate(target))
    data = br.Lifetimes([0.01, 0.3, 2.0], counts=[9, 70, 121])
    direct = br.posterior(paper(), data).estimate(target)
    np.testing.assert_array_equal(read(data, target).value, direct.value)
    for other_data, other_target in [
        (br.Lifetimes([0.01, 0.3, 2.0], counts=[190, 5, 5]), target),
        (br.Lifetimes([0.01, 0.3, 2.0], counts=[9, 70, 122]), target),
        (data, br.Curve("reliability", [0.4, 0.6])),
    ]:
        assert np.all(read(other_data, other_target).status == br.Status.INACCURATE)


def test_on_truths_from_the_prior_a_study_is_unbiased_and_its_error_is_the_posterior_variance():
    n, t, process = 5, 0.8, paper()
    study = br.Study(
        truth=lambda key: process.sample(key),
        design=designs.Complete(n),
        targets={"R": br.Curve("reliability", t)},
        estimators={"bayes": estimators.Bayes(paper())},
    )
    row = br.run(study, replicates=400, seed=0)["bayes", "R"]
    with mp.workdps(40):
        exponent = paper_exponent("gamma", t)
        chances = [float(math.comb(n, x) * exact_sum(exponent, x, n - x)) for x in range(n + 1)]
    risk = exact_for_every_count(exponent, n, 40)[1] @ chances
    assert row.failed == 0
    assert abs(row.bias) < 4 * row.bias_mcse
    assert abs(row.mse - risk) < 4 * row.mse_mcse
