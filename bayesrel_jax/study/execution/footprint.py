"""Choosing how many replicates to compute at once, from the size of a kernel's arrays."""

import math
from collections.abc import Iterator, Sequence
from typing import Any

from jax.extend.core import ClosedJaxpr, Jaxpr, Var

# All in elements of the kernel's largest array, over a whole chunk.
_CACHE = 2**16  # half a megabyte of float64: it stays in a core's own cache
_HOST_MEMORY = 2**22  # 32 MB an array and thread
_DEVICE_MEMORY = 2**25  # 256 MB an array, of which a kernel holds a few at once
# In replicates. Below the first, a CPU spends its time starting loops; past the others, a wider
# chunk gains nothing.
_FEWEST_ON_CPU, _MOST_ON_CPU, _MOST_ON_DEVICE = 32, 2048, 2**17


def chunk_size_for(jaxpr: Jaxpr, platform: str) -> int:
    """A power of two that suits the device. The key must be the last input of `jaxpr`."""
    varying = [var is jaxpr.invars[-1] for var in jaxpr.invars]
    largest = max(_sizes(jaxpr, varying, [True] * len(jaxpr.outvars)), default=1) or 1
    if platform == "cpu":
        fewest = min(_FEWEST_ON_CPU, _HOST_MEMORY // largest)
        size = min(max(_CACHE // largest, fewest), _MOST_ON_CPU)
    else:
        size = min(_DEVICE_MEMORY // largest, _MOST_ON_DEVICE)
    return 1 << (max(size, 1).bit_length() - 1)


def _sizes(jaxpr: Jaxpr, inputs: Sequence[bool], outputs: Sequence[bool]) -> Iterator[int]:
    """The sizes of the arrays that depend on the marked inputs and feed the marked outputs."""

    def marked(variables: Sequence[Any], marks: set[Var]) -> list[bool]:
        return [isinstance(var, Var) and var in marks for var in variables]

    varying = {var for var, mark in zip(jaxpr.invars, inputs, strict=True) if mark}
    for equation in jaxpr.eqns:
        if any(marked(equation.invars, varying)):
            varying.update(equation.outvars)
    needed = {v for v, mark in zip(jaxpr.outvars, outputs, strict=True) if mark and type(v) is Var}
    for equation in reversed(jaxpr.eqns):
        used = marked(equation.outvars, needed)
        if not any(used) or equation.outvars[0] not in varying:
            continue
        needed.update(var for var in equation.invars if isinstance(var, Var))
        for var, is_used in zip(equation.outvars, used, strict=True):
            if is_used:
                yield math.prod(getattr(var.aval, "shape", ()))
        for inner in _inner(list(equation.params.values())):
            if equation.primitive.name == "jit":
                yield from _sizes(inner, marked(equation.invars, varying), used)
            else:  # in a loop or branch, any input may reach any output
                yield from _sizes(inner, [True] * len(inner.invars), [True] * len(inner.outvars))


def _inner(value: Any) -> Iterator[Jaxpr]:
    if isinstance(value, ClosedJaxpr):
        yield value.jaxpr
    elif isinstance(value, Jaxpr):
        yield value
    elif isinstance(value, list | tuple):
        for item in value:
            yield from _inner(item)
