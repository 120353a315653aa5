import jax
import jax.numpy as jnp
import numpy as np
import pytest
from scipy import special

from bayesrel_jax.numerics.vector_draws import with_vector_draws


def draws(key):
    bits = jax.random.bits(key, (3, 7)), jax.random.bits(key), jax.random.bits(key, (3,), "uint32")
    keys = jax.random.split(key, (2, 3)), jax.random.fold_in(key, bits[2][0])
    bits += (*map(jax.random.key_data, keys), jax.random.bits(keys[0][1, 2], (4,)))
    return bits, jax.random.normal(key, (50,))


@pytest.mark.parametrize("partitionable", [True, False])
def test_the_draws_are_those_of_jax(partitionable):
    with jax.threefry_partitionable(partitionable):
        keys = jax.random.split(jax.random.key(3), 40)
        ours, theirs = (jax.jit(jax.vmap(f))(keys) for f in (with_vector_draws(draws), draws))
    jax.tree.map(np.testing.assert_array_equal, ours[0], theirs[0])
    np.testing.assert_allclose(ours[1], theirs[1], rtol=1e-12)


def test_the_inverse_error_function_holds_to_the_last_float():
    x = np.concatenate([np.linspace(-1, 1, 1001), 1 - 0.5 ** np.arange(54), [1e-200, 2, np.nan]])
    replaced = jax.jit(with_vector_draws(jax.lax.erf_inv))
    assert "= erf_inv" not in str(replaced.trace(x).jaxpr)
    np.testing.assert_allclose(replaced(x), special.erfinv(x), rtol=2e-13)


def test_what_is_not_traced_stays_concrete():
    counts = np.ones(3)

    def check(x):
        found = with_vector_draws(lambda x: {"log": jnp.log(x), "counts": counts, "name": "a"})(x)
        assert found["counts"] is counts and found["name"] == "a"
        return found["log"]

    np.testing.assert_allclose(jax.jit(check)(2.0), np.log(2), rtol=1e-15)


def test_powers_of_round_numbers_stay_exact():
    """A simulator may compare or round them: a failure found at an inspection is not later."""

    def simulate(key):
        lives, whole = 50 * jax.random.exponential(key, (9,)), jax.random.randint(key, (9,), 1, 70)
        doubled = 2.0 ** jnp.ceil(jnp.log2(lives))
        return doubled, 10.0 ** jnp.arange(5.0), whole, whole.astype(float) ** 2.0, lives**0.3

    keys = jax.random.split(jax.random.key(0), 30)
    replaced = jax.jit(jax.vmap(with_vector_draws(simulate)))
    doubled, decades, whole, squares, _ = replaced(keys)
    np.testing.assert_array_equal(np.frexp(doubled)[0], 0.5)
    np.testing.assert_array_equal(decades[0], [1, 10, 100, 1000, 10_000])
    np.testing.assert_array_equal(squares, np.square(whole))
    assert str(replaced.trace(keys).jaxpr).count("= pow ") == 3  # the continuous one is replaced
