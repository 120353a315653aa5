"""A subclass of a built-in family or prior gets its own answers, or a refusal: not its parent's."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import bayesrel_jax as br
from bayesrel_jax import designs, estimators, priors
from bayesrel_jax.inference.targets import evaluate
from bayesrel_jax.numerics.overrides import behaves_as, overrides

FAMILIES = {
    br.Weibull: {"shape": 1.5, "scale": 4.0},
    br.WeibullTheta: {"shape": 1.5, "theta": 8.0},
    br.Exponential: {"scale": 4.0},
    br.Gamma: {"shape": 2.0, "scale": 2.0},
    br.LogNormal: {"mu": 1.0, "sigma": 0.5},
    br.JohnsonSB: {"gamma": 0.2, "delta": 1.1, "location": 0.0, "scale": 12.0},
    br.PolyWeibull: {"beta": [0.8, 2.0], "theta": [9.0, 5.0]},
    br.AdditiveHazard: {"weights": [0.1, 0.05], "shapes": br.HazardShape.polynomial(1)},
}
PRIORS = {
    priors.Burr: (3.0, 2.0, 1.5),
    priors.Gamma: (2.0, 3.0),
    priors.InverseGamma: (3.0, 2.0),
    priors.Nakagami: (2.0, 3.0),
    priors.Exponential: (2.0,),
    priors.Normal: (1.0, 2.0),
    priors.LogNormal: (0.0, 1.0),
    priors.GeneralUniform: (0.5, 3.0),
    priors.KernelDensity: ([0.5, 1.0, 2.0], 0.4),
}
TIMES = np.array([1.0, 2.5, 3.0, 6.0])
LIVES = br.Lifetimes(TIMES, [1, 1, 1, 0])
EVENTS = br.Events(TIMES)
SPREAD = np.log(TIMES[-1] / TIMES).sum()


def name_of(cls):
    return cls.__name__


def likelihood(model, data):
    """As the algorithms take it: from the family's summary."""
    return model.log_likelihood(model._summarise(data, {"location": 0.0}))


@pytest.mark.parametrize("family", FAMILIES, ids=name_of)
def test_everything_follows_an_overridden_survival_function(family):
    class Slower(family):
        def log_survival(self, t):
            return super().log_survival(t / 2)

    def facts(model, unit):
        t, key = unit * TIMES, jax.random.key(0)
        total = likelihood(model, br.Lifetimes(t, [1, 1, 1, 0])) + 3 * np.log(unit)
        return model.density(t) * unit, model.hazard(t) * unit, total, model.sample(key) > 0

    model, parent = Slower(**FAMILIES[family]), family(**FAMILIES[family])
    for own, wanted in zip(*jax.jit(lambda: (facts(model, 2), facts(parent, 1)))(), strict=True):
        np.testing.assert_allclose(own, wanted, rtol=1e-9)
    for name in ("quantile", "mean", "sample", "_age_at", "_log_tails"):
        assert getattr(Slower, name) is getattr(br.Distribution, name)
    assert not hasattr(model, "log_mean") and not hasattr(model, "log_quantile")


@pytest.mark.parametrize("family", FAMILIES, ids=name_of)
def test_the_likelihood_follows_an_overridden_density_or_likelihood(family):
    class Tilted(family):
        def log_density(self, t):
            return super().log_density(t) + t

    class Penalised(Tilted):
        def log_likelihood(self, data):
            return super().log_likelihood(data) - jnp.sum(data.times)

    models = [cls(**FAMILIES[family]) for cls in (family, Tilted, Penalised)]
    plain, *own = jax.jit(lambda: [likelihood(model, LIVES) for model in models])()
    np.testing.assert_allclose(own, [plain + 6.5, plain - 6.0], rtol=1e-12)


@pytest.mark.parametrize("family", [br.Weibull, br.Exponential, br.LogNormal], ids=name_of)
def test_simulation_follows_an_overridden_quantile(family):
    class Later(family):
        def quantile(self, p):
            return 100 + super().quantile(p)

    model = Later(**FAMILIES[family])
    for design in (designs.Complete(4), designs.TypeII(4, 2)):
        assert np.all(jax.jit(design.simulate)(jax.random.key(0), model).times > 100)
    assert evaluate(br.Curve("quantile", 0.5), model).log is None


class Damped(br.PowerLaw):
    def log_likelihood(self, data):
        return super().log_likelihood(data) - 3 * self.beta


def test_a_power_laws_own_likelihood_is_maximised():
    fit = br.mle(Damped, EVENTS)
    assert type(fit.model) is Damped
    assert fit.model.beta == pytest.approx(4 / (SPREAD + 3), rel=1e-7)


def test_a_power_laws_own_likelihood_makes_its_posterior():
    model = Damped.with_priors(beta=priors.Gamma(9.0, 0.2), theta=priors.Jeffreys())
    # With θ integrated out, the likelihood is β^(n - 1) exp(-β (S + 3)).
    expected = (9 + 3) / (5 + SPREAD + 3)
    assert br.posterior(model, EVENTS).estimate("beta").value == pytest.approx(expected, rel=1e-6)


def test_a_subclass_that_only_adds_keeps_the_closed_form_and_its_additions():
    class Named(br.PowerLaw):
        def growth_rate(self):
            return 1 - self.beta

    assert overrides(Named) == set() and behaves_as(Named, br.PowerLaw)
    assert br.mle(Named, EVENTS).model.growth_rate() == pytest.approx(1 - 4 / SPREAD, rel=1e-14)


def test_another_range_or_constructor_is_a_difference():
    class Growing(br.PowerLaw):
        beta: float = br.parameter(0.0, 1.0)

    class Halved(br.PowerLaw):
        def __init__(self, beta, theta):
            self.beta, self.theta = beta / 2, theta

    assert not behaves_as(Growing, br.PowerLaw) and overrides(Halved) == {"__init__"}


def test_a_parents_logarithm_does_not_stand_for_an_overridden_target():
    class InDays(br.PowerLaw):
        def mtbf(self, t):
            return super().mtbf(t) / 24

    found = evaluate(br.Curve("mtbf", 100.0), InDays(0.5, 4.0))
    assert found.value == pytest.approx(40 / 24) and found.log is None


def test_what_has_no_general_algorithm_is_refused():
    class Saturating(br.PowerLaw):
        def expected_failures(self, t, start=0.0):
            return jnp.tanh(super().expected_failures(t, start))

    class Cured(br.PolyWeibull):
        def log_survival(self, t):
            return jnp.log(0.1 + 0.9 * jnp.exp(super().log_survival(t)))

    class Cut(priors.Gamma):
        support = (0.0, 1.0)

    scales = priors.PowerInverseGamma.from_moments([9.0, 5.0], [3.0, 2.0])
    shapes, mle = br.HazardShape.polynomial(0), {"mle": estimators.MaximumLikelihood()}
    for attempt in (
        lambda: br.mle(Saturating, EVENTS),
        lambda: br.Study(Saturating(0.5, 1.0), designs.FailureTruncated(5), "beta", mle),
        lambda: br.mle(Cured, LIVES, causes=2),
        lambda: Cured.with_priors(beta=[0.8, 2.0], theta=scales),
        lambda: br.AdditiveHazard.with_priors(weights=Cut(2.0, 1.0), shapes=shapes),
    ):
        with pytest.raises(TypeError, match="overrides"):
            attempt()


@pytest.mark.parametrize("family", PRIORS, ids=name_of)
def test_a_prior_with_its_own_density_inherits_no_formula(family):
    class Tilted(family):
        def log_density(self, x):
            return super().log_density(x) - x

    prior, x = Tilted(*PRIORS[family]), jnp.asarray(1.25)
    expected = float(family(*PRIORS[family]).log_density(x) - x)
    assert prior._log_density_near_edge(x, x) == pytest.approx(expected, rel=1e-14)
    for attempt in (lambda: prior.sample(jax.random.key(0)), lambda: prior.cdf(x)):
        with pytest.raises(ValueError, match="defines no"):
            attempt()


def test_a_conjugate_priors_own_density_makes_the_posterior():
    class Steeper(priors.InverseGamma):
        def log_density(self, x):
            return super().log_density(x) - 2 * jnp.log(x)

    post = br.posterior(br.Exponential.with_priors(scale=Steeper(3.0, 2.0)), LIVES)
    assert post.estimate("scale").value == pytest.approx((2 + 12.5) / (3 + 2 + 3 - 1), rel=1e-6)


def test_a_study_calls_a_bayes_estimators_own_fit():
    class InMinutes(estimators.Bayes):
        def fit(self, data):
            return super().fit(br.Lifetimes(60 * data.times))

    model = br.Exponential.with_priors(scale=priors.Jeffreys())
    both = {"hours": estimators.Bayes(model), "minutes": InMinutes(model)}
    result = br.run(br.Study(br.Exponential(2.0), designs.Complete(5), "scale", both), 10)
    assert result["minutes", "scale"].mean == pytest.approx(60 * result["hours", "scale"].mean)
