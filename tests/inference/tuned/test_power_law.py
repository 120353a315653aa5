import equinox as eqx
import jax
import numpy as np
import pytest
from scipy import special

import bayesrel_jax as br
from bayesrel_jax import designs, losses, priors
from bayesrel_jax.inference.tuned.registry import tuned_posterior
from bayesrel_jax.inference.tuned.surface import Surface
from bayesrel_jax.inference.tuned.table import Table

BURR = priors.Burr(alpha=3.5814, kappa=0.76907, location=0.44258, scale=0.092761)
KINKED = priors.KernelDensity([0.5, 0.53, 0.6, 0.78, 0.8], 0.04, "epanechnikov")
TRUTH = br.PowerLaw(beta=0.7054, theta=1.7441)
BETA = np.exp(np.linspace(-9, 4, 130_001))  # the trapezoid rule errs by under 1e-7 at kinks
CHECKED = 60


@eqx.filter_jit
def simulate(table, truth, design, target, loss):
    def one(key):
        model = truth if isinstance(truth, br.Model) else truth.sample(jax.random.fold_in(key, 9))
        data = design.simulate(key, model)
        return table(data).estimate(target, loss), data._statistics()

    return jax.vmap(one)(jax.random.split(jax.random.key(1), 20_000))


def run(prior, n=40, truth=TRUTH, theta=1.7441, target="beta", loss=None):
    model = br.PowerLaw.with_priors(beta=prior, theta=theta)
    design, loss = designs.FailureTruncated(n), loss or losses.SquaredError()
    table = tuned_posterior(model, truth, design, (target,), loss)
    assert isinstance(table, Table | Surface)
    return jax.tree.map(np.asarray, simulate(table, truth, design, target, loss))


def brute_force(prior, statistics, estimate, theta=1.7441):
    """Some data sets that were answered, the extremes among them, and their posteriors on BETA."""
    (answered,) = np.nonzero(estimate.status == 0)
    rows = list(answered[:CHECKED])
    for x in (statistics.log_end[answered], statistics.log_ratio_sum[answered]):
        rows += [answered[x.argmin()], answered[x.argmax()]]
    n, end, total = (np.asarray(x[rows, None], float) for x in jax.tree.leaves(statistics)[:3])
    log = np.asarray(eqx.filter_jit(prior.log_density)(BETA)) + n * np.log(BETA) - BETA * total
    if theta is not None:
        z = np.minimum(BETA * (end - np.log(theta)), 600)
        log += np.log(BETA) + n * z - np.exp(z)
    return rows, special.softmax(log, axis=1)


def test_a_heavy_tailed_truth_is_served_without_giving_up(compilations):
    for alpha, theta in ((3.5814, 1.7441), (3.4, 4.0)):
        compilations.clear()
        prior = priors.Burr(alpha, 0.76907, 0.44258, 0.092761)
        truth = br.PowerLaw.with_priors(beta=prior, theta=theta)
        estimate, statistics = run(prior, truth=truth, theta=theta)
        recompiled = bool(compilations)
        rows, weights = brute_force(prior, statistics, estimate, theta)
        assert np.all(estimate.status == 0)
        np.testing.assert_allclose(estimate.value[rows], weights @ BETA, rtol=1e-7)
    assert not recompiled


def test_kinks_gaps_and_a_curve_in_float32():
    target = br.Curve("intensity", [10.0, 3000.0])
    with jax.enable_x64(False):
        estimate, statistics = run(KINKED, target=target, loss=losses.Logarithmic())
    assert estimate.value.dtype == np.float32 and np.mean(estimate.status == 0) > 0.99
    worst = br.Estimate(estimate.value, estimate.error, estimate.status.max(axis=1))
    rows, weights = brute_force(KINKED, statistics, worst)
    log_intensity = np.log(BETA / target.at[:, None]) + np.outer(np.log(target.at / 1.7441), BETA)
    np.testing.assert_allclose(estimate.value[rows], np.exp(weights @ log_intensity.T), rtol=1e-4)


def test_a_surface_answers_inside_its_ellipse_and_the_table_outside():
    model = br.PowerLaw.with_priors(beta=BURR, theta=1.7441)
    design, loss = designs.FailureTruncated(40), losses.Linex(a=2.0)
    surface = tuned_posterior(model, TRUTH, design, ("beta",), loss)
    assert isinstance(surface, Surface)
    # Under this truth, the data straddle the rim.
    estimate, statistics = simulate(surface, br.PowerLaw(0.61, 1.7441), design, "beta", loss)
    estimate, statistics = jax.tree.map(np.asarray, (estimate, statistics))
    inside = np.asarray(jax.vmap(surface.at)(statistics)[1])
    rows, weights = brute_force(BURR, statistics, estimate)
    assert 0.2 < inside[rows].mean() < 0.95 and np.all(estimate.status[inside] == 0)
    exact = -np.log(weights @ np.exp(-2 * BETA)) / 2
    assert np.all(np.abs(estimate.value[rows] - exact) <= estimate.error[rows] + 1e-9)
    assert np.nanmax(estimate.error / estimate.value) < 1e-6
    other, _ = simulate(surface, TRUTH, design, "beta", losses.Linex(a=1.0))
    assert np.all(other.status == br.Status.INACCURATE)


def test_a_table_needs_no_cpu_backend(monkeypatch):
    def local_devices(backend=None):
        if backend == "cpu":
            raise RuntimeError("Unknown backend cpu")
        return jax.devices()

    monkeypatch.setattr(jax, "local_devices", local_devices)
    estimate, statistics = run(BURR, truth=br.PowerLaw.with_priors(beta=BURR, theta=1.7441))
    rows, weights = brute_force(BURR, statistics, estimate)
    np.testing.assert_allclose(estimate.value[rows], weights @ BETA, rtol=1e-7)


def test_a_target_that_holds_a_numpy_array_is_tabulated_in_float32_alone():
    factors = np.array([1.0, 24.0])
    with jax.enable_x64(False):
        estimate, statistics = run(BURR, 20, target=lambda model: factors * model.beta)
    assert np.mean(estimate.status == 0) > 0.99
    worst = br.Estimate(estimate.value, estimate.error, estimate.status.max(axis=1))
    rows, weights = brute_force(BURR, statistics, worst)
    np.testing.assert_allclose(estimate.value[rows], np.outer(weights @ BETA, factors), rtol=1e-4)


@pytest.mark.parametrize("points", [KINKED.points, [0.5, 1.0]], ids=["near", "far apart"])
def test_a_kernel_prior_is_served_however_sharply_its_modes_switch(points):
    prior = priors.KernelDensity(points, 0.02)
    estimate, statistics = run(prior)
    rows, weights = brute_force(prior, statistics, estimate)
    assert np.mean(estimate.status == 0) > 0.999
    np.testing.assert_allclose(estimate.value[rows], weights @ BETA, rtol=1e-6)


def test_an_estimate_that_may_not_exist_is_handed_back():
    # With θ integrated out the posterior is Gamma(n - 1, S), so E exp(f β) needs f < S.
    f, n = 3.5, 10
    loss = losses.HigginsTsokos(f1=f, f2=1.0)
    estimate, statistics = run(priors.Jeffreys(), n, theta=priors.Jeffreys(), loss=loss)
    total, ok = statistics.log_ratio_sum, estimate.status == 0
    assert np.sum(total <= f) > 10 and not np.any(ok[total <= f])
    assert np.all(estimate.status[~ok] == br.Status.INACCURATE)
    exact = (n - 1) * (np.log1p(1 / total[ok]) - np.log1p(-f / total[ok])) / (f + 1)
    np.testing.assert_allclose(estimate.value[ok], exact, rtol=1e-6)


def test_a_table_vouches_only_for_what_it_was_built_for():
    model = br.PowerLaw.with_priors(beta=priors.Jeffreys(), theta=priors.Jeffreys())
    design, loss = designs.FailureTruncated(10), losses.HigginsTsokos(f1=1.0, f2=1.0)
    table = tuned_posterior(model, TRUTH, design, ("beta",), loss)
    for asked, share in ((loss, 0.99), (losses.HigginsTsokos(f1=1.5, f2=1.0), 0.0)):
        estimate, _ = simulate(table, TRUTH, design, "beta", asked)
        assert np.mean(estimate.ok) == pytest.approx(share, abs=0.01 if share else 0)
    estimate, _ = simulate(table, br.PowerLaw(1e5, 1.0), design, "beta", loss)
    assert np.all(estimate.status == br.Status.INACCURATE)
