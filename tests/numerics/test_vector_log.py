import jax
import numpy as np

from bayesrel_jax.numerics.vector_log import log, rough_log


def test_the_logarithm_keeps_its_digits_and_its_special_values():
    wide, near = np.geomspace(1e-300, 1e300, 3001), np.linspace(-1, 3, 3001)
    x = np.concatenate([wide, -wide, near, [0.0, np.inf, -np.inf, np.nan]])
    with np.errstate(all="ignore"):
        np.testing.assert_allclose(log(x), np.log(x), rtol=3e-15)


def test_the_logarithm_has_derivatives():
    first, second = jax.jit(jax.value_and_grad(jax.grad(log)))(4.0)
    assert (first, second) == (1 / 4, -1 / 16)


def test_the_rough_logarithm_keeps_its_bound():
    x = np.concatenate([np.geomspace(1e-300, 1e300, 3001), np.linspace(0.5, 2, 3001)])
    np.testing.assert_allclose(jax.jit(rough_log)(x), np.log(x), rtol=0, atol=1e-11)
