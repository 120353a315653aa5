"""Keeping a study clear of what JAX remembers about the user's code, at no cost to the host.

JAX remembers a function's trace by the function's identity, and its copy of a NumPy array by the
array's. Either may be out of date. Emptying JAX's caches would cure both, but it would also throw
away everything that the host program has compiled.
"""

import contextlib
import functools
import gc
import warnings
from collections.abc import Callable, Sequence
from typing import Any

import jax
import numpy as np

from bayesrel_jax.numerics.jaxprs import constants
from bayesrel_jax.numerics.programs import forget_programs

Scope = contextlib.AbstractContextManager[Any]


def traces_of(edition: int) -> Scope:
    """A scope in which JAX reuses only the traces of the same edition. The host's are edition 0."""
    return _edition_scope()(edition) if edition else contextlib.nullcontext()


@functools.cache
def _edition_scope() -> Callable[[int], Scope]:
    """A label on a program's operations, which changes no number but is part of a trace's key."""
    with contextlib.suppress(ImportError, TypeError):
        from jax.experimental.xla_metadata import set_xla_metadata

        def labelled(edition: int) -> Scope:
            return set_xla_metadata(bayesrel_edition=edition)

        if _separates_traces(labelled):
            return labelled
    # This is made for the purpose, but making one has the host trace everything once more.
    return jax.make_user_context(0)


def _separates_traces(scope: Callable[[int], Scope]) -> bool:
    traces: list[None] = []
    probe = jax.jit(lambda: traces.append(None))
    for edition in (1, 2):
        with scope(edition):
            probe.trace()
    return len(traces) == 2


def refresh_copies(arrays: Sequence[np.ndarray], jitted: Sequence[Any]) -> None:
    """See that a trace made now, in this precision, reads these NumPy arrays as they are.

    JAX converts an array once, and reuses the copy for as long as any trace holds it: even in
    another precision, and even after the array has been changed in place. So the traces that may
    hold a stale copy are dropped, the cheapest first.

    Args:
        arrays: The arrays that the user's code refers to.
        jitted: The jitted functions that it calls.
    """

    def forget_helpers() -> None:
        for function in jitted:
            function.clear_cache()

    # The last step is reached only if the copy is held by a trace that is not the study's.
    steps = [lambda: None, forget_helpers, forget_programs, jax.clear_caches]
    while any(map(_has_stale_copy, arrays)):
        if not steps:
            warnings.warn(
                "JAX holds an older copy, or one in another precision, of a NumPy array that the "
                "study's code refers to, and will use it. Give the study its own: array.copy().",
                RuntimeWarning,
                stacklevel=2,
            )
            return
        steps.pop(0)()
        gc.collect()  # traces refer to themselves


def _has_stale_copy(array: np.ndarray) -> bool:
    if type(array) is not np.ndarray or array.dtype.kind not in "iufc" or not array.dtype.isnative:
        return False
    try:
        with np.errstate(over="ignore"):
            # A view is another object, of which JAX has no copy yet.
            held, wanted = _as_traced(array), _as_traced(array.view())
    except TypeError:  # JAX has no such type, and so no copy
        return False
    return held.dtype != wanted.dtype or held.tobytes() != wanted.tobytes()


def _as_traced(array: np.ndarray) -> np.ndarray:
    """The array as a traced function reads it. Where a trace can be read, nothing is compiled."""
    found = constants(jax.make_jaxpr(lambda: array)())
    return np.array(found[0] if found else jax.jit(lambda: array)())
