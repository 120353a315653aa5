"""What decides a replicate, and what must not."""

import concurrent.futures
import dataclasses

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
import pandas as pd
import pytest
from scipy import stats

import bayesrel_jax as br
from bayesrel_jax import estimators, priors
from bayesrel_jax.study.execution.job import Job


def normals(key, truth):
    return truth["mu"] + jax.random.normal(key, (4,))


def first(data):
    return data[0]


def make(mu=1.0, **options):
    return br.Study({"mu": mu}, normals, ["mu"], {"mean": jnp.mean, "first": first}, **options)


STUDY = make()


def same(a, b):
    left, right = (pd.DataFrame(result.rows()) for result in (a, b))
    pd.testing.assert_frame_equal(left, right, rtol=1e-10, atol=0)


def values(study, replicates=20, *arguments, **options):
    result = br.run(study, replicates, *arguments, keep=True, **options)
    return result.estimates("first", "mu").value


@pytest.mark.parametrize("chunk_size", [1, 37, 100_000])
def test_summaries_do_not_depend_on_the_chunk_size(chunk_size):
    same(br.run(STUDY, 3001, chunk_size=chunk_size), br.run(STUDY, 3001))


def test_a_replicate_does_not_depend_on_the_count_the_other_estimators_or_the_grid():
    alone = dataclasses.replace(STUDY, estimators={"first": first})
    np.testing.assert_array_equal(values(alone, 5), values(STUDY, 5000)[:5])
    small, large = (br.run(br.Study.grid(make, mu=mus), 100) for mus in ([2], [1.0, 2.0]))
    assert small["mean", "mu"].bias == pytest.approx(large.select(mu=2)["mean", "mu"].bias)


def test_scenarios_are_independent_unless_they_share_a_stream():
    apart = br.run(br.Study.grid(make, mu=[1.0, 2.0]), 100)
    shared = br.run(br.Study.grid(lambda mu: make(mu, stream=5), mu=[1.0, 2.0]), 100)
    assert [row["mu"] for row in apart.rows()] == [1.0, 1.0, 2.0, 2.0]
    assert abs(apart.rows()[0]["bias"] - apart.rows()[2]["bias"]) > 1e-6
    assert shared.rows()[0]["bias"] == pytest.approx(shared.rows()[2]["bias"], abs=1e-14)
    with pytest.raises(KeyError, match=r"select\(mu=1.0\)"):
        apart["mean", "mu"]
    named = br.run({"x": STUDY, "y": STUDY}, 10)
    assert named.select(scenario="y")["mean", "mu"].mse == br.run(STUDY, 10)["mean", "mu"].mse


def test_neighbouring_replicates_and_seeds_are_uncorrelated_and_normal():
    a, b = (values(STUDY, 100_000, seed) - 1 for seed in (0, 1))
    assert np.intersect1d(a, b).size == 0
    assert stats.kstest(a, "norm").pvalue > 1e-3
    for x, y in ((a, b), (a[1:], a[:-1]), (a[1:] ** 2, a[:-1] ** 2), (a[256:], a[:-256])):
        assert abs(np.corrcoef(x, y)[0, 1]) < 4 / np.sqrt(len(x))


def test_float32_keeps_the_whole_seed_and_leaves_the_callers_precision_alone():
    low, high = (values(STUDY, 20, seed, dtype="float32") for seed in (5, 5 + 2**32))
    assert np.array_equal(low, low.astype(np.float32)) and not np.any(low == high)
    assert jnp.zeros(()).dtype == np.float64
    with jax.enable_x64(False):
        found = values(STUDY)
    np.testing.assert_array_equal(found, values(STUDY))
    assert not np.array_equal(found, found.astype(np.float32))


def test_new_numbers_seeds_and_counts_compile_nothing(compilations):
    br.run(STUDY, 10)
    compilations.clear()
    br.run(make(7.5), 12_345, seed=2**63)
    br.run(br.Study.grid(make, mu=[0.1, 0.2, 0.3]), 1)
    assert compilations == []


def test_a_changed_global_is_not_hidden_by_an_old_trace():
    settings, traces = {"shift": 0.0}, []

    def shifted(data):
        traces.append(None)
        return data[0] + settings["shift"]

    study = dataclasses.replace(STUDY, estimators={"first": shifted})
    before = values(study)
    values(study)
    assert len(traces) == 1
    settings["shift"] = 1.0
    np.testing.assert_allclose(values(study), before + 1)


def test_run_works_under_a_callers_trace_but_refuses_traced_values():
    expected = br.run(STUDY, 50)["mean", "mu"].mse
    traced = jax.jit(lambda x: x * br.run(STUDY, 50, dtype="float64")["mean", "mu"].mse)
    assert traced(1.0) == expected
    with pytest.raises(TypeError, match="tracing"):
        jax.jit(lambda mu: br.run(make(mu), 50))(1.0)


def test_replay_gives_the_data_and_estimates_of_one_replicate():
    replicate = br.replay(STUDY, 4321, seed=3)
    assert replicate.estimates["first", "mu"] == values(STUDY, 5000, 3)[4321]
    assert replicate.estimates["mean", "mu"] == pytest.approx(replicate.data.mean())
    assert replicate.statuses["mean", "mu"] is br.Status.OK and replicate.truth == {"mu": 1.0}


def test_an_extended_study_equals_one_long_run(tmp_path):
    br.run(STUDY, 1234, seed=9, keep=True).save(tmp_path / "result.json")
    earlier = br.StudyResult.load(tmp_path / "result.json")
    extended, whole = (br.run(STUDY, 5000, 9, keep=True, extend=e) for e in (earlier, None))
    same(extended, whole)
    np.testing.assert_array_equal(*(r.estimates("mean", "mu").value for r in (extended, whole)))
    assert earlier.replicates == len(earlier.estimates("mean", "mu").value) == 1234
    assert br.run(STUDY, 2000, extend=earlier).seed == 9
    for study, count, seed, words in (
        (make(1.5), 5000, 9, "different study"),
        (STUDY, 5000, 1, "seed 9, not 1"),
        (STUDY, 1000, 9, "1,234"),
    ):
        with pytest.raises(ValueError, match=words):
            br.run(study, count, seed, extend=earlier)


def test_running_until_a_standard_error_is_met():
    result = br.run(STUDY, 10**6, until_mcse={"bias": 0.006})
    assert result["first", "mu"].bias_mcse <= 0.006
    assert result.replicates < 1.15 / 0.006**2
    same(result, br.run(STUDY, result.replicates))
    same(result, br.run(STUDY, 10**6, until_mcse={"bias": 0.006}, chunk_size=37))
    with pytest.warns(RuntimeWarning, match="cap of 2,500"):
        assert br.run(STUDY, 2500, until_mcse={"mse": 1e-6}).replicates == 2500


def test_any_executor_gives_the_same_bits():
    with concurrent.futures.ThreadPoolExecutor(2) as pool:
        assert br.run(STUDY, 30_000, executor=pool).to_dict() == br.run(STUDY, 30_000).to_dict()


class Careful(estimators.Estimator):
    """The first observation. Its stand-in is a little off, and gives up on both tails."""

    quick: bool = eqx.field(static=True, default=False)
    tunings = []  # noqa: RUF012

    def fit(self, data):
        return data[0]

    def estimate(self, fit, target):
        if self.quick:
            return br.Estimate.of(
                fit + 1e-9, status=jnp.where(fit > 2, int(br.Status.INACCURATE), 0)
            )
        return br.Estimate.of(fit, status=jnp.where(fit > 3, int(br.Status.NOT_CONVERGED), 0))

    def interval(self, fit, target, level):
        return jnp.where(self.quick & (fit < 0), jnp.nan, fit - 1), fit + 1

    def _tuned(self, truth, design, targets):
        self.tunings.append(None)
        return Careful(quick=True)


def test_what_a_stand_in_gives_up_on_is_redone_on_the_same_data():
    study = br.Study({"mu": 1.0}, normals, ["mu"], {"careful": Careful()}, level=0.9)
    x = values(STUDY, 9000)
    result = br.run(study, 9000, keep=True)
    kept = result.estimates("careful", "mu")
    expected = np.where(x > 3, np.nan, np.where(x > 2, x, x + 1e-9))
    np.testing.assert_allclose(kept.value, expected, rtol=0, atol=1e-14)
    np.testing.assert_allclose(kept.lower, x - 1, rtol=0, atol=1e-14)
    assert result["careful", "mu"].failures == {"NOT_CONVERGED": (x > 3).sum()}
    br.run(study, 100, seed=1)
    assert len(Careful.tunings) == 1


class Wide(priors.Prior):
    support = (-1.0, 3.0)

    def log_density(self, x):
        return jnp.zeros_like(x)

    def sample(self, key, shape=()):
        return jax.random.uniform(key, shape, minval=-1.0, maxval=3.0)


def test_a_drawn_truth_outside_its_domain_is_a_counted_failure():
    truth = br.PowerLaw.with_priors(beta=Wide(), theta=1.0)
    study = br.Study(truth, lambda key, _: jax.random.uniform(key), ["beta"], {"u": jnp.asarray})
    result = br.run(study, 400, keep=True)
    kept = result.estimates("u", "beta")
    assert result["u", "beta"].failures == {"INVALID_PARAMETER": (kept.truth <= 0).sum()}
    ok = kept.truth > 0  # and the truth's random numbers are not the design's
    assert abs(np.corrcoef(kept.truth[ok], kept.value[ok])[0, 1]) < 4 / np.sqrt(ok.sum())


def test_vector_targets_fail_element_by_element_and_all_failures_leave_nan():
    def answers(data):
        return {"mu": jnp.sqrt(data), "total": jnp.nan}

    study = br.Study(
        {"mu": np.array([9.0, 0.0, 9.0, 9.0])},
        normals,
        {"mu": "mu", "total": lambda truth: truth["mu"].sum()},
        {"root": answers},
    )
    result = br.run(study, 300)
    row = result["root", "mu"]
    assert row.failed[0] == 0 and 100 < row.failed[1] < 200 and np.isnan(row.relative_bias[1])
    assert result["root", "total"].failed == 300 and np.isnan(result["root", "total"].mse)
    assert "mu[3]" in str(result) and "300 NOT_FINITE" in str(result)


def test_the_default_chunk_follows_the_arrays_that_are_used():
    def width(estimator):
        study = br.Study(
            {"mu": 0.0},
            lambda key, _: jax.random.key_data(key)[1].astype(float),
            "mu",
            {"e": estimator},
        )
        return Job(study, 0, "float64").describe().width // jax.local_device_count()

    def heavy(x):
        return jnp.sin(x * jnp.arange(2.0**20)).sum()

    assert width(heavy) == 4
    assert width(lambda x: (heavy(x), x)[1]) == 2048


def test_the_progress_bar_writes_only_to_standard_error(capsys, monkeypatch):
    monkeypatch.setenv("FORCE_COLOR", "1")
    monkeypatch.setenv("TERM", "xterm")
    br.run(STUDY, 5000)
    assert capsys.readouterr() == ("", "")
    br.run(STUDY, 5000, progress=True)
    out, err = capsys.readouterr()
    assert out == "" and "5,000 of 5,000 replicates" in err


@pytest.mark.parametrize(
    ("options", "words"),
    [
        ({"replicates": 0}, "replicates is 0"),
        ({"replicates": 2.5}, "replicates is 2.5"),
        ({"seed": -1}, "seed is -1"),
        ({"chunk_size": 0}, "chunk_size is 0"),
        ({"dtype": "float16"}, "dtype is 'float16'"),
        ({"devices": "abacus"}, "one of cpu"),
        ({"until_mcse": {"msq": 1.0}}, "the measures are"),
        ({"until_mcse": {"mse": 0}}, "positive"),
        ({"until_mcse": {"coverage": 0.1}}, "does not measure"),
        ({"study": []}, "no study"),
        ({"study": [make(scenario={"n": 1})] * 2}, "same labels"),
        ({"study": make(scenario={"mse": 1})}, "also a column"),
        ({"study": make(scenario={"risk_x": 1}, losses={"x": jnp.subtract})}, "also a column"),
    ],
)
def test_bad_arguments_are_named(options, words):
    with pytest.raises(ValueError, match=words):
        br.run(**{"study": STUDY, "replicates": 10, **options})


@pytest.mark.parametrize(
    ("changes", "words"),
    [
        ({"targets": []}, "targets is empty"),
        ({"targets": ["mu", "mu"]}, "two targets"),
        ({"targets": ["sigma"]}, "has no 'sigma'; it has mu"),
        ({"targets": {"a": "mu", "b": "mu"}}, "one value for 2 targets"),
        ({"estimators": {"all": jnp.asarray}}, r"'all' gave shape \(4,\)"),
        ({"estimators": {"none": lambda x: None}}, "returned nothing"),
        (
            {
                "truth": br.Exponential(1.0),
                "design": lambda key, _: jax.random.uniform(key),
                "targets": {"R(1)": br.Curve("reliability", 1.0)},
                "estimators": {"misnamed": lambda x: {"R": x}},
            },
            r"'misnamed' returned nothing for 'R\(1\)'",
        ),
        ({"estimators": {"pair": lambda x: (x[0], x[1])}}, "returned a tuple"),
        ({"estimators": {"mle": estimators.MaximumLikelihood}}, r"write MaximumLikelihood\("),
        ({"estimators": {"mle": estimators.MaximumLikelihood()}}, "name one"),
        ({"design": 40}, "design must be"),
        ({"truth": br.PowerLaw}, "needs its parameters"),
        ({"level": 95}, "level is 95"),
    ],
)
def test_bad_studies_are_explained(changes, words):
    with pytest.raises((ValueError, TypeError), match=words):
        br.run(dataclasses.replace(STUDY, **changes), 10)


@pytest.mark.skipif(jax.default_backend() != "cpu", reason="needs a machine with no accelerator")
def test_an_absent_device_is_an_error():
    with pytest.raises(ValueError, match=r"no gpu device.*jax\[cuda13\].*\.\[cuda\]"):
        br.run(STUDY, 10, devices="gpu")
