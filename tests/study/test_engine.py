"""Studies on the engine: against likelihoods integrated here, and what a grid of them compiles."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from scipy import special, stats

import bayesrel_jax as br
from bayesrel_jax import designs, estimators, losses, priors
from bayesrel_jax.inference.tuned.designs import bucketed, tuned_design
from bayesrel_jax.study.execution import steps

pytestmark = pytest.mark.filterwarnings("ignore:.*(Heavy tails|IMSE)")


class Chen(br.Distribution):
    beta: float = br.parameter(0.0)
    lam: float = br.parameter(0.0)

    def log_survival(self, t):
        return -self.lam * jnp.expm1(t**self.beta)


MODEL = Chen.with_priors(beta=priors.Gamma(2.0, 1.0), lam=priors.Gamma(2.0, 0.5))
TARGETS = {"lam": "lam", "R": br.Curve("reliability", [0.0, 0.5])}
BOTH = {
    "mean": estimators.Bayes(MODEL),
    "entropy": estimators.Bayes(MODEL, losses.GeneralEntropy(2.0)),
}


def progressive(removals, chosen=BOTH):
    design = designs.ProgressiveTypeII(len(removals) + sum(removals), removals)
    return br.Study(Chen(0.8, 0.5), design, TARGETS, chosen, level=0.9)


class Exact:
    """Given β, λ is gamma; and β is summed by the trapezoid rule in its logarithm."""

    def __init__(self, data):
        self.beta, t, failed = np.geomspace(0.02, 5, 1200), data.times[:, None], data.failed
        self.shape, self.rate = 2 + failed.sum(), 2 + np.expm1(t**self.beta).sum(axis=0)
        log = (t[failed] ** self.beta + self.beta * np.log(t[failed])).sum(axis=0) - self.beta
        self.weights = special.softmax(log + self.shape * np.log(self.beta / self.rate))
        self.exposure = np.expm1(0.5**self.beta)

    def lam_below(self, x):
        return self.weights @ stats.gamma.cdf(x * self.rate, self.shape)


def test_estimates_and_intervals_match_an_integral_by_hand_in_typical_and_extreme_replicates():
    study = progressive([4, 0, 0, 3] + [0] * 16)
    result = br.run(study, 1500, keep=True)
    lam, entropy, r = (
        result.estimates(*key) for key in (("mean", "lam"), ("entropy", "lam"), ("mean", "R"))
    )
    assert not any(result[e, t].failures for e in BOTH for t in TARGETS)
    np.testing.assert_allclose([r.value[:, 0], r.lower[:, 0], r.upper[:, 0]], 1.0, rtol=1e-12)
    for i in (
        2,
        3,
        lam.value.argmin(),
        lam.value.argmax(),
        r.value[:, 1].argmin(),
        r.value[:, 1].argmax(),
    ):
        exact = Exact(br.replay(study, int(i)).data)
        w, a, b = exact.weights, exact.shape, exact.rate
        assert lam.value[i] == pytest.approx(w @ (a / b), rel=1e-6)
        assert entropy.value[i] == pytest.approx((w @ b**2 / (a - 1) / (a - 2)) ** -0.5, rel=1e-6)
        assert r.value[i, 1] == pytest.approx(w @ (1 + exact.exposure / b) ** -a, rel=1e-6)
        for p, end, r_end in ((0.05, lam.lower, r.upper), (0.95, lam.upper, r.lower)):
            assert exact.lam_below(end[i] * (1 - 1e-4)) < p < exact.lam_below(end[i] * (1 + 1e-4))
            low, high = (-np.log(r_end[i, 1] * (1 + s)) / exact.exposure for s in (1e-4, -1e-4))
            assert exact.lam_below(low) < p < exact.lam_below(high)


def test_a_grid_in_one_bucket_traces_its_likelihood_for_the_first_scenario_only(monkeypatch):
    br.run(progressive([4, 0, 0, 3] + [0] * 16), 1500)
    traces, plain = [], br.Distribution.log_likelihood

    def counted(self, data):
        traces.append(None)
        return plain(self, data)

    monkeypatch.setattr(br.Distribution, "log_likelihood", counted)
    for removals in ([0] * 20 + [6], [1] * 3 + [0] * 19, [0] * 9 + [5, 2] + [0] * 9):
        br.run(progressive(removals), 100)
    assert len(traces) <= 2  # the host's own program has a size for each number of withdrawals


def test_results_do_not_depend_on_the_chunks_or_on_the_other_estimators():
    removals = [4, 0, 0, 3] + [0] * 16
    together = br.run(progressive(removals), 300, keep=True).estimates("entropy", "lam")
    alone = br.run(
        progressive(removals, {"entropy": BOTH["entropy"]}), 300, keep=True, chunk_size=37
    )
    for part in ("value", "lower", "upper"):
        found = getattr(alone.estimates("entropy", "lam"), part)
        np.testing.assert_allclose(found, getattr(together, part), rtol=1e-12)


def test_a_mean_that_diverges_only_at_improbable_shapes_fails_in_every_replicate():
    model = br.Weibull.with_priors(shape=priors.Gamma(3, 0.7), scale=priors.InverseGamma(0.9, 200))
    design, chosen = designs.Complete(30), {"b": estimators.Bayes(model)}
    result = br.run(br.Study(br.Weibull(2.0, 100.0), design, ["shape", "scale"], chosen), 200)
    assert result["b", "scale"].failures == {"DOES_NOT_EXIST": 200}
    assert not result["b", "shape"].failures


class Gompertz(br.Distribution):
    rate: float = br.parameter(0.0)
    growth: float = br.parameter(0.0)

    def log_survival(self, t):
        return -self.rate * jnp.expm1(self.growth * t) / self.growth


def test_a_curved_ridge_with_a_long_tail_is_answered_on_shared_nodes(monkeypatch):
    slow, answer = [], steps.OnHost.answer
    monkeypatch.setattr(steps.OnHost, "answer", lambda *x: slow.extend(x[2]) or answer(*x))
    model = Gompertz.with_priors(rate=priors.Gamma(2, 0.5), growth=priors.Gamma(2, 0.5))
    chosen = {"b": estimators.Bayes(model)}
    study = br.Study(Gompertz(0.5, 1.0), designs.TypeII(30, 20), "rate", chosen, level=0.95)
    kept = br.run(study, 300, keep=True).estimates("b", "rate")
    assert len(slow) <= 3
    growth = np.geomspace(1e-7, 30, 3000)
    for i in (0, kept.value.argmin(), kept.value.argmax()):
        data = br.replay(study, int(i)).data
        total = 2 + data.counts @ np.expm1(np.outer(data.times, growth)) / growth
        log = 2 * np.log(growth) + growth * (data.times[data.failed].sum() - 2) - 22 * np.log(total)
        weights = special.softmax(log)
        assert kept.value[i] == pytest.approx(weights @ (22 / total), rel=1e-6)
        ends = kept.lower[i] * np.array([1 - 1e-4, 1 + 1e-4])
        below, above = stats.gamma.cdf(np.outer(ends, total), 22) @ weights
        assert below < 0.025 < above


def test_a_target_with_a_kink_is_not_left_to_a_rule_that_assumes_none():
    model = br.Exponential.with_priors(scale=priors.LogNormal(0.0, 1.0))
    targets = {"excess": lambda m: jnp.maximum(m.scale, 1.3)}
    study = br.Study(
        br.Exponential(1.0),
        designs.RandomCensoring(12, br.Exponential(4.0)),
        targets,
        {"b": estimators.Bayes(model)},
    )
    kept = br.run(study, 40, keep=True).estimates("b", "excess")
    u = np.log(1.3) + np.linspace(-6, 6, 120_001)
    for i in range(0, 40, 8):
        data = br.replay(study, i).data
        weights = special.softmax(-data.failed.sum() * u - data.times.sum() * np.exp(-u) - u**2 / 2)
        assert kept.value[i] == pytest.approx(weights @ np.maximum(np.exp(u), 1.3), rel=1e-6)


def test_a_support_that_moves_with_the_data():
    known = {"gamma": 0.3, "delta": 0.76, "location": 5.0}
    model = br.JohnsonSB.with_priors(**known, scale=priors.Nakagami(20.0, 7300.0))
    study = br.Study(
        br.JohnsonSB(**known, scale=85.6),
        designs.Complete(30),
        "scale",
        {"b": estimators.Bayes(model)},
    )
    kept = br.run(study, 500, keep=True).estimates("b", "scale")
    gaps = np.geomspace(1e-9, 1e3, 2001)
    for i in (0, 1, kept.value.argmin(), kept.value.argmax()):
        times = br.replay(study, int(i)).data.times
        scale = times.max() - 5.0 + gaps
        log = stats.johnsonsb.logpdf(times[:, None], 0.3, 0.76, 5.0, scale).sum(axis=0)
        log += stats.nakagami.logpdf(scale, 20.0, scale=7300.0**0.5) + np.log(gaps)
        assert kept.value[i] == pytest.approx(special.softmax(log) @ scale, rel=1e-6)


@pytest.mark.parametrize(
    ("truth", "design"),
    [
        (Chen(0.8, 0.5), designs.ProgressiveTypeII(9, [2, 0, 3, 0])),
        (br.Weibull(2.0, 9.0), designs.TypeII(21, 17)),
        (br.Gamma(2.0, 9.0), designs.Complete(7)),
        (br.LogNormal(1.0, 0.5), designs.TypeI(130, end=3.0)),
    ],
)
def test_a_design_in_its_bucket_draws_the_same_units(truth, design):
    def units(design):
        data = jax.jit(lambda key: design.simulate(key, truth))(jax.random.key(4))
        rows = np.repeat(np.arange(data.times.size), np.asarray(data.counts, int))
        return np.asarray(data.times)[rows], np.asarray(data.failed)[rows]

    exact = tuned_design(design, truth)
    padded = bucketed(exact, truth)
    assert jax.tree.structure(padded) != jax.tree.structure(exact)
    np.testing.assert_allclose(units(padded), units(exact), rtol=1e-13)
