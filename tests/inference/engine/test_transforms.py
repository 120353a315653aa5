"""The general posterior inside a caller's jit, vmap and grad."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import bayesrel_jax as br
from bayesrel_jax import losses, priors
from bayesrel_jax.inference.engine.rules import Rule
from bayesrel_jax.papers.crow import TIMES


def differences(function, x, step=1e-5):
    steps = np.diag(step * np.abs(x))
    columns = [(function(x + h) - function(x - h)) / (2 * h.sum()) for h in steps]
    return np.stack(columns, axis=-1)


def assert_gradients_match(function, x, rtol=1e-6):
    expected = differences(lambda x: np.asarray(function(x)), x)
    np.testing.assert_allclose(jax.jacrev(function)(x), expected, rtol=rtol, atol=1e-9)


def test_gradients_in_hyperparameters_data_loss_and_target():
    def answers(x):
        alpha, edge, theta, stretch, f1, t = x
        model = br.PowerLaw.with_priors(beta=priors.Burr(alpha, 0.77, edge, 0.09), theta=theta)
        post = br.posterior(model, br.Events(stretch * np.asarray(TIMES)))
        return jnp.stack(
            [
                post.estimate("beta", losses.HigginsTsokos(f1, 2.0)).value,
                post.estimate(lambda m: m.intensity(t)).value,
                post.estimate("beta", losses.AbsoluteError()).value,
                post.log_evidence,
            ]
        )

    assert_gradients_match(answers, np.array([3.6, 0.44, 1.7, 1.1, 30.0, 100.0]))


def test_gradients_with_two_unknowns():
    def answers(x):
        shape = priors.Gamma(x[0], 0.7)
        model = br.Weibull.with_priors(shape=shape, scale=priors.LogNormal(x[1], 1.0))
        post = br.posterior(model, br.Lifetimes([2.0, 3.0, 4.5, 5.0, 7.0, 8.0], [1] * 5 + [0]))
        return jnp.stack([post.estimate("scale").value, post.quantile("scale", 0.9).value])

    assert_gradients_match(answers, np.array([3.0, 1.5]), rtol=1e-5)


def test_the_gradient_of_a_quantile_under_jit():
    def median(edge):
        model = br.PowerLaw.with_priors(beta=priors.Burr(3.6, 0.77, edge, 0.09), theta=1.7)
        return br.posterior(model, br.Events(TIMES)).quantile("beta", 0.5).value

    expected = (median(0.44 + 1e-6) - median(0.44 - 1e-6)) / 2e-6
    assert jax.jit(jax.grad(median))(0.44) == pytest.approx(float(expected), rel=1e-6)


def test_a_large_rule_can_be_built_for_the_first_time_inside_a_trace():
    def total(x):
        return x * Rule(order=200, guard=1e-12).running_weights[:, -1].sum()

    assert jax.jit(total)(3.0) == pytest.approx(3.0, rel=1e-9)


def test_second_derivative():
    def mean(theta):
        model = br.PowerLaw.with_priors(beta=priors.Jeffreys(), theta=theta)
        return br.posterior(model, br.Events([0.8, 5.0])).estimate("beta").value

    expected = (mean(1.001) - 2 * mean(1.0) + mean(0.999)) / 1e-6
    assert jax.grad(jax.grad(mean))(1.0) == pytest.approx(float(expected), rel=1e-4)


def test_a_batch_reports_each_bad_member_and_refines_each_hard_one():
    @jax.jit
    @jax.vmap
    def estimate(times, end, shape, rate):
        model = br.PowerLaw.with_priors(beta=priors.Gamma(shape, 0.4), theta=1.0)
        return br.posterior(model, br.Events(times, end=end)).estimate("beta", losses.Linex(rate))

    good = [0.8, 5.0]
    rows = [
        (good, 6.0, 2.0, 1.0, br.Status.OK),
        (good, 6.0, 2.0, -3000.0, br.Status.OK),  # needs the finer grid
        ([5.0, 0.8], 6.0, 2.0, 1.0, br.Status.INVALID_DATA),
        ([0.0, 5.0], 6.0, 2.0, 1.0, br.Status.INVALID_DATA),
        ([np.nan, 5.0], 6.0, 2.0, 1.0, br.Status.INVALID_DATA),
        (good, 4.0, 2.0, 1.0, br.Status.INVALID_DATA),
        (good, 6.0, -2.0, 1.0, br.Status.INVALID_PARAMETER),
        (good, 6.0, 2.0, 0.0, br.Status.INVALID_PARAMETER),
    ]
    *inputs, statuses = (np.array(column) for column in zip(*rows, strict=True))
    result = estimate(*inputs)
    assert result.status.tolist() == statuses.tolist()
    assert np.isnan(result.value[2:]).all()
    beta = np.linspace(1e-9, 12, 400_001)
    log_p = 3 * np.log(beta) + beta * (np.log(4) - 2.5) - 6**beta
    for value, rate in zip(result.value[:2], inputs[3], strict=False):
        exact = (np.logaddexp.reduce(log_p) - np.logaddexp.reduce(log_p - rate * beta)) / rate
        assert value == pytest.approx(exact, rel=1e-8)


def test_a_failed_estimate_has_no_gradient():
    def harris(theta):
        model = br.PowerLaw.with_priors(beta=priors.Jeffreys(), theta=theta)
        return br.posterior(model, br.Events([0.8, 5.0])).estimate("beta", losses.Harris()).value

    assert np.isnan(jax.grad(harris)(1.0))


def test_a_jitted_function_may_map_over_an_array_that_it_closes_over():
    model = br.PowerLaw.with_priors(beta=priors.Jeffreys(), theta=1.0)
    post, bounds = br.posterior(model, br.Events([0.8, 5.0])), np.array([0.521149440944, 50.0])
    below = jax.jit(lambda: jax.vmap(lambda x: post.probability("beta", at_most=x).value)(bounds))
    np.testing.assert_allclose(below(), [0.5, 1.0], rtol=1e-9)
