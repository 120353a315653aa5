"""A pytree split into what is compiled and what is passed in."""

from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np

_LARGE = 2**16  # numbers, from which an array that cannot change is not worth copying


class Structure:
    """All of a pytree but its arrays. Kernels with equal structures share one compilation."""

    def __init__(self, tree: Any) -> None:
        leaves, self._treedef = jax.tree.flatten(tree)
        self._fixed = [None if eqx.is_array(leaf) else leaf for leaf in leaves]
        self._key = (self._treedef, *map(_identity, leaves))

    def __hash__(self) -> int:
        return hash(self._key)

    def __eq__(self, other: object) -> bool:
        return isinstance(other, Structure) and self._key == other._key

    def fill(self, arrays: list[Any]) -> Any:
        """The pytree, with these arrays."""
        rest = iter(arrays)
        return jax.tree.unflatten(
            self._treedef, [next(rest) if x is None else x for x in self._fixed]
        )


def _identity(leaf: Any) -> Any:
    if eqx.is_array(leaf):
        return leaf.shape, leaf.dtype
    try:
        hash(leaf)
    except TypeError:
        return id(leaf)
    return type(leaf), leaf


def arrays_of(tree: Any) -> list[Any]:
    """The arrays that `Structure.fill` takes, copied in the current precision."""

    def cast(array: Any) -> Any:
        if jax.dtypes.issubdtype(array.dtype, jax.dtypes.prng_key):
            return array
        floating = jnp.issubdtype(array.dtype, jnp.floating)
        dtype = jax.dtypes.canonicalize_dtype(float if floating else array.dtype)
        if isinstance(array, jax.Array) and array.dtype == dtype and array.size > _LARGE:
            return array
        with np.errstate(over="ignore"):
            return np.array(array, dtype)

    return [cast(leaf) for leaf in jax.tree.leaves(tree) if eqx.is_array(leaf)]
