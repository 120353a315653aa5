import csv
import math

import jax
import numpy as np
import pytest
from scipy import optimize, stats

import bayesrel_jax as br
from bayesrel_jax.inference.growth import bounds as growth_bounds
from bayesrel_jax.inference.growth import trend_tests as growth_tests
from bayesrel_jax.papers.crow import TIMES

CROW = br.Events(TIMES)


def read(path):
    with path.open() as stream:
        rows = list(csv.DictReader(stream))
    if "start" in rows[0]:
        return br.GroupedEvents(*([float(row[key]) for row in rows] for key in rows[0]))
    systems, age = {}, 0.0
    for row in rows:
        age = age + float(row["gap"]) if "gap" in row else float(row["time"])
        systems.setdefault(row.get("system"), {"F": [], "E": []})[row["event"]].append(age)
    events = [br.Events(s["F"], *s["E"], count=len(s["F"])) for s in systems.values()]
    return events[0] if len(events) == 1 else br.Fleet(events)


@pytest.mark.parametrize(
    ("name", "printed"),
    [
        ("milhdbk189_300h", {"beta": "0.716", "lam": "0.454", "mtbf": "15.5", "fit": "0.091"}),
        ("milhdbk189_300h", {"critical": "0.218"}),
        ("reliasoft_22_failure_terminated", {"beta": "0.61421", "lam": "0.42394"}),
        ("reliasoft_22_failure_terminated", {"mtbf": "45.883", "cumulative": "28.18182"}),
        ("grids1_fleet", {"beta": "1.46", "theta": "514.63"}),
        ("grids1_fleet", {"se": "0.2977", "se_theta": "79.5353"}),
        ("halfbeak", {"beta": "2.760", "theta": "5.447", "laplace": "7.5960", "fit": "0.762"}),
        ("halfbeak", {"handbook": "51.444"}),
        ("grampus", {"beta": "1.1351", "theta": "0.4613", "laplace": "0.39738", "p": "0.69109"}),
        ("grouped_reliasoft_4", {"beta": "0.6315"}),
        ("musa_sys1_interarrival", {"beta": "0.4743842"}),
    ],
)
def test_published_answers(shared, name, printed):
    found = br.growth(read(shared / "data" / f"plp_{name}.csv"))
    values = {
        "beta": found.beta.estimate,
        "theta": found.fit.model.theta,
        "lam": found.fit.model.lam,
        "se": found.fit.standard_errors["beta"],
        "se_theta": found.fit.standard_errors["theta"],
        "mtbf": found.mtbf.estimate,
        "cumulative": found.cumulative_mtbf.estimate,
        "laplace": found.laplace.statistic,
        "p": found.laplace.p_value,
        "handbook": found.mil_hdbk_189.statistic,
        "fit": found.goodness_of_fit.statistic,
        "critical": found.goodness_of_fit.critical_value,
    }
    for key, text in printed.items():
        assert f"{float(values[key]):.{len(text.partition('.')[2])}f}" == text
    if name == "halfbeak":
        assert found.rejected
        assert "does not fit" in str(found)


def test_crow():
    found = br.growth(CROW)
    assert found.beta[1:3] == pytest.approx((0.33956, 0.63861), abs=5e-6)
    assert found.ok
    assert not found.rejected
    assert found.laplace.statistic < 0


# From SurPyval's crow_failure_terminated_coefficients and crow_time_terminated_coefficients.
@pytest.mark.parametrize(
    ("n", "stopped", "tail", "factors"),
    [
        (2, True, 0.025, (0.40993444823171404, 151.49431072655435)),
        (22, True, 0.1, (0.743436200754756, 1.637944634284417)),
        (200, True, 0.025, (0.8318704966117757, 1.2323148928512118)),
        (2, False, 0.025, (0.1594846884306045, 78.66384888094325)),
        (22, False, 0.1, (0.670127077539974, 1.5936486951190272)),
        (200, False, 0.025, (0.8220566915567978, 1.228987725332599)),
    ],
)
def test_crows_bounds_agree_with_surpyval(n, stopped, tail, factors):
    found = br.growth(br.Events(np.arange(1.0, n + 1), None if stopped else n + 1), 1 - 2 * tail)
    assert np.divide(found.mtbf[1:3], found.mtbf.estimate) == pytest.approx(factors, rel=1e-11)


@pytest.mark.parametrize("stopped", [True, False])
def test_exact_bounds_hold_their_level(stopped):
    """Each end misses 5% of the time; at most that where the count is discrete."""
    replicates, beta, tail = 20_000, 0.6, 0.05
    generator = np.random.default_rng(1)
    if stopped:
        ages = np.cumsum(generator.exponential(size=(replicates, 6)), axis=1) ** (1 / beta)
        n, end = np.full(replicates, 6), ages[:, -1]
    else:
        ages = np.cumsum(generator.exponential(size=(replicates, 50)), axis=1) ** (1 / beta)
        end = np.full(replicates, 15 ** (1 / beta))
        n = np.sum(ages <= end[:, None], axis=1)
    total = np.log(np.maximum(end[:, None] / ages, 1)).sum(axis=1)
    current = np.array([growth_bounds.mtbf_factors(k, stopped, tail) for k in n.tolist()]).T
    overall = np.array(growth_bounds.cumulative_mtbf_factors(n, stopped, tail))
    slack = 4 * math.sqrt(tail * (1 - tail) / replicates)
    for (lower, upper), truth, discrete in [
        (growth_bounds.exact_beta(n - stopped, total, tail), beta, False),
        (current * end * total / n**2, end ** (1 - beta) / beta, not stopped),
        (overall * end / n, end ** (1 - beta), not stopped),
    ]:
        for missed in (np.mean(truth < lower), np.mean(truth > upper)):
            assert (tail / 2 if discrete else tail) - slack < missed < tail + slack


def test_a_fleet_with_one_end_is_one_system_run_faster():
    pooled = br.growth(br.Events(TIMES, end=3300.0))
    fleet = br.growth(br.Fleet.from_rows(TIMES, np.arange(40) % 2, [3300.0] * 3))
    assert fleet.beta[:3] == pytest.approx(pooled.beta[:3])
    assert fleet.mtbf[:3] == pytest.approx(3 * np.array(pooled.mtbf[:3]))
    assert fleet.laplace.statistic == pytest.approx(pooled.laplace.statistic)
    assert br.growth(br.Fleet([CROW])).mtbf[:3] == pytest.approx(br.growth(CROW).mtbf[:3])


def test_likelihood_ratio_bounds_lie_on_the_contour():
    times, ends = np.array([1, 4, 4, 9, 2, 3.0]), np.array([12, 2, 20.0])
    found = br.growth(br.Fleet.from_rows(times, [0, 0, 0, 0, 1, 2], ends), 0.9)

    def drop(beta, mean):
        """The deviance where one system expects `mean` failures by age 20."""
        rates = mean * beta / 20 * (times / 20) ** (beta - 1)
        value = np.log(rates).sum() - mean * np.sum((ends / 20) ** beta)
        return 2 * (float(found.fit.log_likelihood) - value)

    for bounds, profile in [
        (found.beta, lambda free, at: drop(at, free)),
        (found.mtbf, lambda free, at: drop(free, 20 / at / free)),
        (found.cumulative_mtbf, lambda free, at: drop(free, 20 / at)),
    ]:
        assert bounds.lower < bounds.estimate < bounds.upper
        for end in bounds[1:3]:
            best = optimize.minimize_scalar(profile, bounds=(0.01, 30), args=(end,))
            assert best.fun == pytest.approx(stats.chi2.ppf(0.9, 1), rel=1e-7)
    # The failure that ended the second system's test is not free to fall earlier.
    assert found.mil_hdbk_189.degrees_of_freedom == 10


def test_a_bound_that_the_data_do_not_set_is_open():
    found = br.growth(br.GroupedEvents([1, 2, 3, 4], [2, 3, 4, 5], [2, 2, 1, 1]))
    assert (found.beta.lower, found.cumulative_mtbf.lower) == (0, 0)
    assert 0 < found.mtbf.lower < found.mtbf.upper < math.inf
    assert br.growth(br.Events([1.0], end=5.0)).mtbf.upper == math.inf


def test_grouped_counts_against_scipy():
    counts, edges = np.array([30, 14, 9, 7]), np.arange(5.0)
    found = br.growth(br.GroupedEvents(edges[-2::-1], edges[:0:-1], counts[::-1]))
    expected = 60 * np.diff((edges / 4) ** found.beta.estimate)
    for test, peer in [
        (found.goodness_of_fit, stats.chisquare(counts, expected, ddof=1)),
        (found.mil_hdbk_189, stats.chisquare(counts)),
    ]:
        assert (test.statistic, test.p_value) == pytest.approx(tuple(peer))
    score = (counts @ np.arange(4) / 60 - 1.5) / math.sqrt(1.25 / 60)
    assert found.laplace.statistic == pytest.approx(score)


def test_sparse_intervals_are_pooled():
    data = br.GroupedEvents(np.arange(7.0), np.arange(1.0, 8), [6, 4, 3, 3, 2, 2, 1])
    test = growth_tests.chi_square("trend", data, 1.0, 1, 0.05)
    assert test.statistic == pytest.approx(stats.chisquare([10, 6, 5], [6, 6, 9]).statistic)


@pytest.mark.parametrize("n", [5, 400])
def test_cramer_von_mises_holds_its_size(n):
    replicates, generator = 1000, np.random.default_rng(2)
    samples = -np.log(generator.uniform(size=(replicates, n)) ** 3)
    rejected = np.mean([growth_tests.cramer_von_mises(x, 0.1).p_value < 0.1 for x in samples])
    assert abs(rejected - 0.1) < 4 * math.sqrt(0.09 / replicates)


@pytest.mark.parametrize("data", [br.Events([2.0]), br.Events([], 2.0, count=0)])
def test_too_few_failures_give_a_status(data):
    found = br.growth(data)
    assert found.status == br.Status.NO_FINITE_MLE
    assert np.isnan(found.mtbf[:3]).all()
    assert found.laplace.status == found.goodness_of_fit.status == br.Status.UNDEFINED
    assert "No finite" in str(found)


def test_misuse_is_explained():
    with pytest.raises(ValueError, match=r"level is 95\.0"):
        br.growth(CROW, 95)
    with pytest.raises(TypeError, match=r"use br\.mle"):
        jax.jit(br.growth)(CROW)
    with pytest.raises(ValueError, match=r"times\[0\] is -1"):
        br.growth(jax.jit(br.Events)(np.array([-1.0, 2.0])))


def test_running_mles():
    times = np.array(TIMES)
    expected = [k / np.log(times[k - 1] / times[:k]).sum() for k in range(2, 41)]
    np.testing.assert_allclose(br.running_mles(CROW), expected, rtol=1e-14)
    padded = jax.jit(br.running_mles)(br.Events([1.0, 1.0, math.e, 0.0], count=3))
    np.testing.assert_allclose(padded, [math.nan, 1.5, math.nan])
