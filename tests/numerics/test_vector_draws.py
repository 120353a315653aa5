import jax
import numpy as np
import pytest
from scipy import special

from bayesrel_jax.numerics import vector_draws


def draws(source, key):
    keys = source.split(key, 3), source.fold_in(key, 7)
    words = source.bits(key, (3, 7)), source.bits(key), source.bits(keys[0][2], (4,))
    return (*words, *map(jax.random.key_data, keys)), source.normal(key, (50,))


@pytest.mark.parametrize(
    "make, partitionable, double",
    [
        (jax.random.key, True, True),
        (jax.random.key, False, True),
        (jax.random.key, True, False),
        (jax.random.PRNGKey, True, True),
    ],
)
def test_the_draws_are_those_of_jax(make, partitionable, double):
    with jax.threefry_partitionable(partitionable), jax.enable_x64(double):
        keys = jax.random.split(make(3), 40)
        ours, theirs = (
            jax.jit(jax.vmap(lambda key, source=source: draws(source, key)))(keys)
            for source in (vector_draws, jax.random)
        )
    jax.tree.map(np.testing.assert_array_equal, ours[0], theirs[0])
    np.testing.assert_allclose(ours[1], theirs[1], rtol=1e-12 if double else 1e-6)


@pytest.mark.parametrize("count", [1, 2])
def test_a_few_words_are_those_of_jax(count):
    keys = jax.random.split(jax.random.key(4), 20)
    ours = jax.vmap(lambda key: vector_draws.few_words(key, count))(keys)
    theirs = jax.vmap(lambda key: jax.random.bits(key, (count,)))(keys)
    np.testing.assert_array_equal(np.transpose(ours), theirs)


def test_a_uniform_draw_is_the_leading_bits_of_its_word():
    key = jax.random.key(5)
    words = np.asarray(jax.random.bits(key, (9,)))
    np.testing.assert_array_equal(vector_draws.uniform(key, 9), (words >> 12) / 2.0**52)


def test_the_inverse_error_function_holds_to_the_last_float():
    x = np.concatenate([np.linspace(-1, 1, 1001), 1 - 0.5 ** np.arange(54), [1e-200, 2, np.nan]])
    np.testing.assert_allclose(vector_draws.erf_inv(x), special.erfinv(x), rtol=2e-13)
