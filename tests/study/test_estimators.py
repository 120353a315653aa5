"""The built-in estimators inside studies, against closed forms."""

import jax
import numpy as np
import pytest
from scipy import stats

import bayesrel_jax as br
from bayesrel_jax import designs, estimators, losses, priors
from bayesrel_jax.study.execution.kernel import Kernel

TRUTH = br.PowerLaw(beta=0.7054, theta=1.7441)


def test_the_power_law_mle_has_its_exact_mse_and_coverage():
    n, beta = 40, 0.7054
    chosen = {
        "mle": estimators.MaximumLikelihood(),
        "told": estimators.MaximumLikelihood(theta=1.7441),
        "fit": lambda data: br.mle(br.PowerLaw, data),
    }
    study = br.Study(TRUTH, designs.FailureTruncated(n), ["beta"], chosen, level=0.9)
    result = br.run(study, 100_000)
    row, told = result["mle", "beta"], result["told", "beta"]
    exact = beta**2 * (n**2 / ((n - 2) * (n - 3)) - 2 * n / (n - 2) + 1)
    assert abs(row.mse - exact) < 4 * row.mse_mcse
    assert abs(row.bias - 2 * beta / (n - 2)) < 4 * row.bias_mcse
    assert abs(row.coverage - 0.9) < 4 * row.coverage_mcse
    # From 400,000 whole histories, simulated and fitted in NumPy: 0.0009172 ± 0.0000023.
    assert abs(told.mse - 0.0009172) < 4 * np.hypot(told.mse_mcse, 2.3e-6)
    assert row.failed == told.failed == 0 and row.warnings == ()
    assert result["fit", "beta"].mse == pytest.approx(row.mse, rel=1e-12)


def test_wald_intervals_are_on_the_scale_that_keeps_them_in_range():
    lives, mle = br.Lifetimes([1.0, 2.0, 4.0, 9.0]), estimators.MaximumLikelihood(br.Exponential)
    t, scales = np.array([0.0, 3.0]), 4 * np.exp(stats.norm.interval(0.9, scale=4**-0.5))

    @jax.jit
    def intervals(lives):
        targets = "scale", br.Curve("reliability", t), br.Curve("hazard", 1.0), lambda m: m.scale
        return [mle.interval(mle.fit(lives), target, 0.9) for target in targets]

    scale, reliability, hazard, plain = intervals(lives)
    np.testing.assert_allclose(scale, scales)
    np.testing.assert_allclose(reliability, np.exp(-t / scales[:, None]))
    np.testing.assert_allclose(hazard, 1 / scales[::-1])
    np.testing.assert_allclose(plain, stats.norm.interval(0.9, 4, 2))


def test_direct_and_plug_in_estimates_and_calibration_with_a_drawn_truth():
    model = br.WeibullTheta.with_priors(
        shape=2.0, theta=priors.InverseGamma(shape=12.0, scale=30.0)
    )
    study = br.Study(
        model,
        designs.Complete(6),
        {"theta": "theta", "R": br.Curve("reliability", 1.5)},
        {"direct": estimators.Bayes(model), "plug-in": estimators.PlugIn(model)},
        level=0.9,
    )
    result = br.run(study, 3000)
    for row in (result["direct", "theta"], result["direct", "R"]):
        assert abs(row.coverage - 0.9) < 4 * row.coverage_mcse and abs(row.bias) < 4 * row.bias_mcse
    one = br.replay(study, 17)
    total = 30 + np.sum(one.data.times**2)
    assert one.estimates["direct", "R"] == pytest.approx((total / (total + 2.25)) ** 18, rel=1e-6)
    assert one.estimates["plug-in", "R"] == pytest.approx(np.exp(-2.25 * 17 / total), rel=1e-6)


def test_adjusted_theta_and_a_time_truncated_design_sized_from_the_truth():
    model = br.PowerLaw.with_priors(beta=priors.Jeffreys(), theta=priors.Jeffreys())
    chosen = {"adjusted": estimators.AdjustedTheta(model)}
    one = br.replay(br.Study(TRUTH, designs.TimeTruncated(1e5), ["beta", "theta"], chosen), 0)
    n = int(one.data.count)
    assert n > 2000  # twice what fits when the design cannot see the truth
    beta = (n - 1) / np.log(1e5 / one.data.times[:n]).sum()
    assert one.estimates["adjusted", "beta"] == pytest.approx(beta, rel=1e-6)
    assert one.estimates["adjusted", "theta"] == pytest.approx(1e5 / n ** (1 / beta), rel=1e-5)


def test_estimators_with_equal_models_share_one_fit():
    def model(scale):
        return br.Gamma.with_priors(shape=priors.Exponential(scale), scale=priors.Exponential(1.0))

    chosen = {
        "mean": estimators.Bayes(model(1.0)),
        "other prior": estimators.Bayes(model(2.0)),
        "log": estimators.PlugIn(model(1.0), losses.Logarithmic()),
    }
    kernel = Kernel.of(br.Study(br.Gamma(2.0, 1.0), designs.Complete(5), "shape", chosen))
    assert kernel.only(range(3)).uses == (0, 1, 0)


@pytest.mark.parametrize(
    ("build", "words"),
    [
        (lambda: estimators.Bayes(TRUTH), "with_priors"),
        (lambda: estimators.Bayes(object(), losses.Harris), "instance"),
        (lambda: estimators.PlugIn(object()), "parametric"),
        (lambda: estimators.AdjustedTheta(object()), "PowerLaw"),
        (lambda: estimators.MaximumLikelihood(TRUTH), "class"),
        (lambda: estimators.MaximumLikelihood(br.PowerLaw, theta=-1), "theta is -1"),
        (lambda: estimators.MaximumLikelihood(br.PowerLaw, eta=1), "no parameter 'eta'"),
    ],
)
def test_bad_estimators_are_explained(build, words):
    with pytest.raises((TypeError, ValueError), match=words):
        build()
