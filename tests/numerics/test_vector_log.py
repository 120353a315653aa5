import jax
import jax.numpy as jnp
import numpy as np

from bayesrel_jax.numerics.vector_log import rough_log, with_vector_logs


def test_replaced_logarithms_keep_their_digits_and_their_special_values():
    def function(x):
        looped = jax.lax.fori_loop(0, 2, lambda _, y: y + jnp.log(x), x)
        return jnp.stack([jnp.log(x), jnp.log1p(x), jnp.logaddexp(0.0, x), looped - x])

    wide, near = np.geomspace(1e-300, 1e300, 3001), np.linspace(-1, 3, 3001)
    x = np.concatenate([wide, -wide, near, [np.inf, -np.inf, np.nan]])
    replaced = jax.jit(with_vector_logs(function))
    assert "log1p" not in str(replaced.trace(x).jaxpr)
    with np.errstate(all="ignore"):
        exact = [np.log(x), np.log1p(x), np.logaddexp(0.0, x)]
    np.testing.assert_allclose(replaced(x)[:3], exact, rtol=3e-15, atol=1e-305)
    np.testing.assert_allclose(replaced(x)[3], jax.jit(function)(x)[3], rtol=1e-13, atol=1e-15)


def test_replaced_powers_keep_their_digits_and_their_special_values():
    special = [0.0, -0.0, 1.0, -1.0, 2.0, -2.0, 3.0, -3.0, 0.5, -0.5, 1e20, np.inf, -np.inf, np.nan]
    x = np.concatenate([special, np.geomspace(1e-30, 1e30, 101), np.linspace(-2, 2, 50)])
    x, y = np.meshgrid(x, np.concatenate([special, np.linspace(-9, 9, 26)]))
    replaced = jax.jit(with_vector_logs(jnp.power))
    assert "= pow" not in str(replaced.trace(x, y).jaxpr)
    with np.errstate(all="ignore"):
        np.testing.assert_allclose(replaced(x, y), np.power(x, y), rtol=3e-13)


def test_the_rough_logarithm_keeps_its_bound():
    x = np.concatenate([np.geomspace(1e-300, 1e300, 3001), np.linspace(0.5, 2, 3001)])
    np.testing.assert_allclose(jax.jit(rough_log)(x), np.log(x), rtol=0, atol=1e-11)
