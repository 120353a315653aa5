"""Every measure against NumPy on the kept estimates, and its standard error against repetition."""

import dataclasses
import json

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
import pandas as pd
import pytest
from hypothesis import given
from hypothesis import strategies as st
from scipy import integrate, stats

import bayesrel_jax as br
from bayesrel_jax import designs, estimators, losses, priors
from bayesrel_jax.study.summaries.moments import Moments
from bayesrel_jax.study.tables.text import with_error


class ScaledMean(estimators.Estimator):
    """A multiple of the sample mean, undefined where the first observation is below a floor."""

    factor: np.ndarray = eqx.field(converter=np.float64)
    floor: np.ndarray = eqx.field(converter=np.float64)

    def fit(self, data):
        return self.factor * data.mean(), data[0] < self.floor

    def estimate(self, fit, target):
        return br.Estimate.of(fit[0], status=jnp.where(fit[1], int(br.Status.UNDEFINED), 0))

    def interval(self, fit, target, level):
        return 0.6 * fit[0], 2.0 * fit[0]


def exponentials(key, truth):
    return truth["mean"] * jax.random.exponential(key, (5,))


def make(truth):
    return br.Study(
        truth,
        exponentials,
        ["mean"],
        {"a": ScaledMean(1.0, 0.1), "b": ScaledMean(0.8, 0.4), "first": lambda x: x[0]},
        level=0.9,
        losses={"log": losses.Logarithmic()},
    )


FIXED = make({"mean": 2.0})
DRAWN = make(lambda key: {"mean": 1 + jax.random.uniform(key)})


def mean_and_error(x):
    return pytest.approx((x.mean(), stats.sem(x)), rel=1e-11)


@pytest.mark.parametrize("study", [FIXED, DRAWN])
def test_measures_match_numpy_on_the_kept_estimates(study):
    result = br.run(study, 40_000, keep=True)
    row, kept = result["b", "mean"], result.estimates("b", "mean")
    ok = kept.status == 0
    value, truth = kept.value[ok], kept.truth[ok]
    error = value - truth
    assert row.failed == (~ok).sum() > 0
    assert row.failures == {"UNDEFINED": row.failed}
    assert row.first_failure == np.argmin(ok)
    assert (row.mean, row.mean_mcse) == mean_and_error(value)
    assert (row.bias, row.bias_mcse) == mean_and_error(error)
    assert (row.relative_bias, row.relative_bias_mcse) == mean_and_error(error / truth)
    assert (row.mse, row.mse_mcse) == mean_and_error(error**2)
    assert (row.risk["log"], row.risk_mcse["log"]) == mean_and_error(np.log(value / truth) ** 2)
    assert row.rmse == pytest.approx(np.sqrt(np.mean(error**2)), rel=1e-11)
    assert row.empirical_se == pytest.approx(value.std(ddof=1), rel=1e-11)
    covered = (kept.lower <= kept.truth) & (kept.truth <= kept.upper)
    assert (row.coverage, row.coverage_mcse) == mean_and_error(covered * 1.0)
    assert (row.width, row.width_mcse) == mean_and_error(kept.upper - kept.lower)
    assert result["first", "mean"].coverage is None
    assert row.warnings == ()

    # "a" also has estimates where "b" has none, and those must not enter.
    other = (result.estimates("a", "mean").value[ok] - truth) ** 2
    paired = result.compare("a", "b", "mean")
    assert paired.replicates == ok.sum()
    assert (paired.difference, paired.difference_mcse) == mean_and_error(other - error**2)
    assert paired.ratio == pytest.approx(other.mean() / row.mse, rel=1e-11)


def test_standard_errors_match_the_spread_of_repeated_studies():
    repeats, names = (
        200,
        ("mean", "relative_bias", "empirical_se", "mse", "rmse", "coverage", "width"),
    )
    table = []
    for seed in range(repeats):
        result = br.run(FIXED, 490, seed)
        row = result["a", "mean"]
        pairs = [(getattr(row, name), getattr(row, f"{name}_mcse")) for name in names]
        pairs.append((row.risk["log"], row.risk_mcse["log"]))
        for measure in ("mse", "rmse", "risk_log"):
            paired = result.compare("a", "b", "mean", measure)
            pairs += [paired[:2], paired[2:4]]
        table.append(pairs)
    values, errors = np.moveaxis(table, -1, 0)
    ratio = values.std(0, ddof=1) / np.sqrt(np.mean(errors**2, 0))
    np.testing.assert_allclose(ratio, 1, atol=3.5 / np.sqrt(2 * repeats))


def test_heavy_tails_are_reported_only_for_the_measures_that_they_spoil():
    def pareto(key, truth):
        return jax.random.pareto(key, truth["index"])

    def study(index):
        return br.Study({"index": index, "x": 1.0}, pareto, ["x"], {"draw": jnp.asarray})

    with pytest.warns(RuntimeWarning, match="Heavy tails.*mse"):
        result = br.run(study(2.75), 50_000)
    assert set(result["draw", "x"].unreliable) == {"mse", "rmse", "empirical_se"}
    assert "*" in str(result)
    with pytest.warns(RuntimeWarning, match="bias"):
        br.run(study(1.3), 50_000)
    assert br.run(study(30.0), 50_000)["draw", "x"].unreliable == ()


def test_a_truth_from_the_papers_burr_prior_gives_an_unreliable_mse():
    burr = priors.Burr(alpha=3.5814, kappa=0.76907, location=0.44258, scale=0.092761)
    truth = br.PowerLaw.with_priors(beta=burr, theta=1.7441)
    study = br.Study(
        truth, designs.FailureTruncated(40), "beta", {"mle": estimators.MaximumLikelihood()}
    )
    with pytest.warns(RuntimeWarning, match="Heavy tails"):
        assert "mse" in br.run(study, 200_000)["mle", "beta"].unreliable


def test_a_loss_that_is_undefined_for_some_estimates_has_no_risk():
    study = br.Study(
        {"mean": 2.0},
        exponentials,
        "mean",
        {"shifted": lambda x: x[0] - 1},
        losses=[losses.Logarithmic()],
    )
    with pytest.warns(RuntimeWarning, match="Logarithmic is undefined"):
        result = br.run(study, 200)
    assert np.isnan(result["shifted", "mean"].risk["Logarithmic"])
    assert result.to_dict()["rows"][0]["risk_Logarithmic"] is None


def test_imse_matches_quadrature_and_a_coarse_rule_is_reported():
    def design(key, truth):
        return 1 + jax.random.uniform(key)

    study = br.Study(
        br.PowerLaw(0.7, 1.0),
        design,
        {
            "range": br.CurveOver("intensity", 0.5, 300.0),
            "points": br.Curve("intensity", np.linspace(1, 3, 41)),
            "coarse": br.Curve("intensity", [0.01, 10.0, 20.0]),
        },
        {"far": lambda u: br.PowerLaw(0.7, u), "near": lambda u: br.PowerLaw(0.7, (1 + u) / 2)},
    )
    with pytest.warns(RuntimeWarning, match="on coarse: The IMSE's rule has not converged"):
        result = br.run(study, 3000)

    def exact(top, low, high):
        factor = integrate.quad(lambda u: (u**-0.7 - 1) ** 2, 1, top)[0] / (top - 1)
        return factor * 0.49 * (high**0.4 - low**0.4) / 0.4

    for name, ends in (("range", (0.5, 300)), ("points", (1, 3))):
        row = result["far", name]
        assert row.imse_range == ends and row.warnings == ()
        assert abs(row.imse - exact(2, *ends)) < 4 * row.imse_mcse
    # The error is a multiple of one curve, so the rule's own accuracy can be seen apart.
    row = result["far", "range"]
    integral = row.mse[0] * row.at[0] ** 0.6 * (300**0.4 - 0.5**0.4) / 0.4
    assert row.imse == pytest.approx(integral, rel=1e-7)
    efficiency = result.compare("near", "far", "range", "imse")
    assert abs(efficiency.ratio - exact(1.5, 1, 3) / exact(2, 1, 3)) < 4 * efficiency.ratio_mcse

    frame = pd.DataFrame(result.rows())
    assert len(frame) == 2 * (33 + 42 + 4) and frame["imse"].count() == 6
    assert "intensity" not in frame["target"].values and "range on [0.5, 300]" in str(result)
    json.dumps(result.to_dict(), allow_nan=False)


@pytest.mark.parametrize("wild", [1e3, 1e9, 1e30, np.inf])
def test_a_wild_value_where_the_other_estimator_failed_does_not_enter_a_pair(wild):
    x = np.random.default_rng(0).exponential(size=(1, 2, 500))
    x[0, :, 7] = wild, np.nan
    shared = np.delete(x[0], 7, axis=1)
    with np.errstate(all="ignore"):
        found = Moments.of(x[..., :99].copy()).merged(Moments.of(x[..., 99:].copy()))
    sums = np.cov(shared, ddof=0) * 499
    np.testing.assert_allclose(found.mean[0, [0, 1], [1, 0]], shared.mean(1), rtol=1e-12)
    np.testing.assert_allclose(found.m2[0, [0, 1], [1, 0]], sums.diagonal(), rtol=1e-12)
    np.testing.assert_allclose(found.cross[0, [0, 1], [1, 0]], sums[0, 1], rtol=1e-10)


def test_an_infinite_loss_is_explained_and_absent_intervals_cannot_be_compared():
    study = dataclasses.replace(FIXED, losses={"steep": lambda x, truth: jnp.exp(200 * x)})
    with pytest.warns(RuntimeWarning, match="make risk_steep infinite"):
        result = br.run(study, 400)
    assert np.isnan(result["a", "mean"].risk["steep"])
    with pytest.raises(ValueError, match="'first' has no interval"):
        result.compare("a", "first", "mean", "coverage")


@given(st.integers(0, 2**32), st.sampled_from([7, 300, 9000]), st.floats(0, 1), st.booleans())
def test_merged_moments_equal_those_of_the_whole(seed, size, cut, rounded):
    rng = np.random.default_rng(seed)
    x = 1e6 + rng.exponential(size=(2, 3, size))  # an offset that ruins sums of raw powers
    x = np.round(x) if rounded else x
    x[:, 1:, 2:][rng.random((2, 2, size - 2)) < 0.3] = np.nan
    at = 1 + int(cut * (size - 2))
    merged = Moments.of(x[..., :at].copy(), True).merged(Moments.of(x[..., at:].copy(), True))
    deviations = x - np.nanmean(x, -1, keepdims=True)
    for power, found in ((3, merged.m3), (4, merged.m4)):
        np.testing.assert_allclose(found, np.nansum(deviations**power, -1), rtol=1e-7, atol=1e-7)
    both = x[0, 1:, ~np.isnan(x[0, 1:].sum(0))]
    sums = np.cov(both.T, ddof=0) * len(both)
    assert merged.replicates[0, 1, 2] == len(both)
    found = merged.m2[0, 1, 2], merged.cross[0, 1, 2], merged.m2[0, 2, 1]
    np.testing.assert_allclose(found, sums[np.triu_indices(2)], rtol=1e-7, atol=1e-7)
    padded = np.pad(np.nan_to_num(x), ((0, 0), (0, 0), (201, 0)))
    np.testing.assert_array_equal(merged.largest, np.sort(padded)[..., -201:])


@pytest.mark.parametrize(
    ("value", "error", "text"),
    [
        (0.742871, 0.000861, "0.74287 (0.00086)"),
        (-1234.5, 250.0, "-1234 (250)"),
        (3.21987e-12, 4.5e-15, "3.2199e-12 (4.5e-15)"),
        (0.5, 0.0, "0.5 (0)"),
        (0.5, np.nan, "0.5 (nan)"),
    ],
)
def test_values_are_printed_to_the_digits_of_their_errors(value, error, text):
    assert with_error(value, error) == text
