"""Work on a long array in pieces that stay in cache, shared among the processor's cores."""

from collections.abc import Callable
from concurrent.futures import ThreadPoolExecutor
from typing import TypeVar

from bayesrel_jax.study.execution.devices import cores

_Result = TypeVar("_Result")

# NumPy lets go of the interpreter only within each operation, so more threads would just queue.
_MOST_THREADS = 4
_FEWEST_PIECES = 4  # for each thread, to pay for starting it


def in_pieces(function: Callable[[slice], _Result], size: int, step: int) -> list[_Result]:
    """`function` of each slice of `step` items, in order, up to `size`."""
    spans = [slice(begin, min(begin + step, size)) for begin in range(0, size, step)]
    threads = min(len(spans) // _FEWEST_PIECES, _MOST_THREADS, cores())
    if threads < 2:
        return list(map(function, spans))
    with ThreadPoolExecutor(threads) as pool:
        return list(pool.map(function, spans))
