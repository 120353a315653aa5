import jax
import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy import stats

import bayesrel_jax as br
from bayesrel_jax import designs, priors
from bayesrel_jax.estimators import CamaraTsokos, UnbiasedScale, Wheeler
from bayesrel_jax.inference.exact.wheeler import from_quantiles

STEPS = np.linspace(-1, 1, 5)
solve = jax.jit(from_quantiles)


@pytest.mark.parametrize("truth", [(0.048, 0.76, 0.0, 85.6), (-1.5, 2.0, 10.0, 3.0)])
def test_wheeler_returns_the_parameters_from_exact_quantiles(truth):
    quantiles = stats.johnsonsb.ppf(stats.norm.cdf(2 * STEPS), *truth)
    assert_allclose(jax.tree.leaves(solve(quantiles, 2.0)), truth, rtol=1e-10, atol=1e-10)


@pytest.mark.parametrize("rows", [20, 200])
def test_wheeler_uses_hazens_quantiles_and_counts(rows):
    rng = np.random.default_rng(1)
    times, counts = rng.uniform(size=rows), rng.integers(0, 3, rows)
    z = stats.norm.ppf(min(0.99, 1 - 0.5 / counts.sum()))
    quantiles = np.quantile(np.repeat(times, counts), stats.norm.cdf(z * STEPS), method="hazen")
    fit = Wheeler().fit(br.Lifetimes(times, counts=counts))
    assert fit.ok
    assert_allclose(jax.tree.leaves(fit.model), jax.tree.leaves(solve(quantiles, z)), rtol=1e-9)


def test_wheeler_is_undefined_for_long_tails_or_censoring():
    p = (np.arange(20) + 0.5) / 20
    for data in br.Lifetimes(50 + stats.cauchy.ppf(p)), br.Lifetimes(p, p < 0.9):
        assert Wheeler().fit(data).status == br.Status.UNDEFINED


def test_wheeler_in_float32_is_within_1e_4_of_float64_or_flagged():
    samples = stats.johnsonsb.rvs(0.048, 0.76, 0, 86, (20_000, 10), random_state=0)
    samples = samples.astype(np.float32)
    fit = jax.jit(jax.vmap(lambda times: Wheeler().fit(br.Lifetimes(times))))
    double = jax.device_get(fit(samples.astype(float)))
    with jax.enable_x64(False):
        single = jax.device_get(fit(samples))
    ok = single.status == 0
    assert ok.sum() > 0.99 * np.sum(double.status == 0)
    assert_allclose(single.model.scale[ok], double.model.scale[ok], rtol=1e-4)


def test_the_weibull_scale_is_unbiased_under_type_ii_censoring():
    estimator = UnbiasedScale(br.Weibull, shape=0.7)

    def replicate(key):
        data = designs.TypeII(6, 3).simulate(key, br.Weibull(0.7, 5.0))
        return estimator.estimate(estimator.fit(data), "scale").value

    values = np.asarray(jax.jit(jax.vmap(replicate))(jax.random.split(jax.random.key(0), 20_000)))
    assert abs(values.mean() - 5) < 4 * stats.sem(values)


def test_camara_tsokos_takes_its_nodes_from_each_sample():
    times = np.random.default_rng(0).gamma(2.0, size=(3, 10))
    model = br.Gamma.with_priors(shape=2.0, scale=priors.LogNormal(0.1, 0.3))
    estimator = CamaraTsokos(model, samples=3)
    got = jax.jit(lambda t: estimator.estimate(estimator.fit(br.Lifetimes(t)), "scale"))
    nodes = times.mean(axis=1) / 2
    weights = stats.gamma.pdf(times[-1][:, None], 2, scale=nodes).prod(axis=0)
    weights *= stats.norm.pdf(np.log(nodes), 0.1, 0.3)
    assert_allclose(got(times.ravel()).value, np.average(nodes, weights=weights))
    with pytest.raises(ValueError, match="every parameter known but the scale"):
        UnbiasedScale(br.Gamma)


@pytest.mark.filterwarnings("ignore:wheeler on delta")  # its errors have heavy tails
def test_a_study_counts_the_replicates_that_wheeler_cannot_fit():
    study = br.Study(
        truth=br.JohnsonSB(0.048, 0.76, 0.0, 85.6),
        design=designs.Complete(10),
        targets=["delta"],
        estimators={
            "wheeler": Wheeler(),
            "known bounds": br.estimators.MaximumLikelihood(location=0.0, scale=85.6),
        },
    )
    result = br.run(study, replicates=2000, seed=0)
    assert 0 < result["wheeler", "delta"].failed < 1000
    # The estimate is δ √n over a chi variable with n - 1 degrees of freedom.
    row = result["known bounds", "delta"]
    assert row.failed == 0
    assert (
        abs(row.mean - 0.76 * np.sqrt(10) * stats.chi(9).expect(np.reciprocal)) < 4 * row.mean_mcse
    )
