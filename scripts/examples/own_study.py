"""A study with no built-in model: the mean against the median of heavy-tailed data.

Run it with `bayesrel study own_study.py`.
"""

import jax
import jax.numpy as jnp

import bayesrel_jax as br


def simulate(key: jax.Array, truth: dict[str, jax.Array]) -> jax.Array:
    return truth["centre"] + truth["scale"] * jax.random.laplace(key, (15,))


study = br.Study(
    truth={"centre": 10.0, "scale": 2.0},
    design=simulate,
    targets=["centre"],
    estimators={"mean": jnp.mean, "median": jnp.median},
)
