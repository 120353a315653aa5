"""A user's function as a pytree, and what is read from its trace."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest

from bayesrel_jax.numerics import jaxprs
from bayesrel_jax.numerics.transforms import Staged

NUMBER = jax.ShapeDtypeStruct((), np.float64)


@pytest.fixture(params=["read", "unreadable"])
def call(request, monkeypatch):
    """A jitted call of a staged function, on this JAX and on one whose traces cannot be read."""
    if request.param == "unreadable":
        monkeypatch.setattr(jaxprs, "jex", None)
    jitted = jax.jit(lambda staged, x: staged(x))
    return lambda function, x: jitted(Staged(function, NUMBER), x)


def with_callback(k):
    return lambda x: jax.pure_callback(lambda y: k * y, NUMBER, x)


def in_a_loop(k):
    return lambda x: jax.lax.fori_loop(0, 1, lambda _, y: k * y, x)


def in_a_long_array(k):
    weights = np.zeros(2000)
    weights[1000] = k
    return lambda x: jax.jit(lambda y: y * jnp.sum(weights))(x)


@pytest.mark.parametrize("times", [with_callback, in_a_loop, in_a_long_array])
def test_functions_that_print_alike_keep_their_own_numbers(call, times):
    assert [call(times(k), 2.0) for k in (3.0, 5.0)] == [6, 10]


def test_a_function_may_hold_a_key(call):
    for key in map(jax.random.key, (1, 2)):
        drawn = call(lambda x, key=key: x * jax.random.uniform(key), 2.0)
        assert drawn == 2 * jax.random.uniform(key)


def test_functions_that_differ_only_in_a_derivative_keep_their_own(call):
    def with_slope(k):
        same = jax.custom_jvp(lambda x: x)
        same.defjvps(lambda dx, *_: k * dx)
        return same

    assert [jax.grad(call, 1)(with_slope(k), 2.0) for k in (3.0, 5.0)] == [3, 5]


def test_a_new_function_with_new_numbers_is_not_traced_again():
    traces = []

    @jax.jit
    def call(staged):
        traces.append(None)
        return staged(2.0)

    for k in (3.0, 5.0):
        ones = np.full(4, k)
        staged = Staged(lambda x, k=k, a=ones: jax.nn.relu(k * x) + jnp.sum(a), NUMBER)
        ones[:] = 0
        assert call(staged) == 6 * k
    assert len(traces) == 1


def test_the_largest_array_is_one_that_varies_and_is_needed():
    def function(shared, own):
        jnp.outer(own, jnp.ones(100))
        return jnp.sum(jnp.outer(own, own)) + jnp.sum(jnp.outer(shared, shared))

    assert jaxprs.largest_array(jax.make_jaxpr(function)(np.ones(50), np.ones(3))) == 9
