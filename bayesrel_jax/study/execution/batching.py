"""A function of one replicate, compiled for many: vmapped in chunks, looped, and sharded."""

import contextlib
import functools
import math
import threading
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax.sharding import Mesh, NamedSharding, PartitionSpec

from bayesrel_jax.numerics.programs import LIGHTLY_OPTIMISED, accepted
from bayesrel_jax.study.execution.footprint import chunk_size_for
from bayesrel_jax.study.execution.once import Once
from bayesrel_jax.study.execution.structure import Structure, arrays_of

# One call loops over several chunks, which spreads the cost of dispatch. It stops at so many
# chunks, replicates or returned numbers, lest they leave the cache before the host sums them.
_MOST_CHUNKS, _MOST_REPLICATES, _MOST_NUMBERS = 64, 2**16, 2**19

# Each core already has chunks of its own, so splitting a chunk's loops among cores only costs.
# The width is a preference, which a processor without 512-bit vectors ignores.
_CPU_OPTIONS: dict[str, Any] = {
    "xla_disable_hlo_passes": "cpu-parallel-task-assigner",
    "xla_cpu_prefer_vector_width": 512,
    **LIGHTLY_OPTIMISED,
}


def replicate_of(structure: Structure) -> Any:
    """A jitted `(arrays, inputs) -> outputs`, whose trace goes when it does.

    A trace that outlived its use would hold JAX's copies of the user's NumPy arrays, and JAX would
    hand those to the host program, whatever its precision.
    """
    return jax.jit(lambda arrays, inputs: structure.fill(arrays)(inputs))


def run_chunks(replicate: Any, arrays: list[Any], inputs: Any, chunks: Any) -> Any:
    """The outputs for inputs with the axes (chunk, replicate). Only the first `chunks` are run."""
    chunk = jax.vmap(functools.partial(replicate, arrays))
    count, width = jax.tree.leaves(inputs)[0].shape[:2]
    one = replicate.eval_shape(arrays, _shapes(inputs, drop=2))

    def skip(_: Any) -> Any:
        return jax.tree.map(lambda x: jnp.zeros((width, *x.shape), x.dtype), one)

    # The branch also stops XLA from fusing the kernel's last steps into the loop's write to its
    # output, where the CPU would run them unvectorised, and once for each output.
    def step(pair: tuple[Any, Any]) -> Any:
        return jax.lax.cond(pair[0] < chunks, chunk, skip, pair[1])

    return jax.lax.map(step, (jnp.arange(count, dtype=np.int32), inputs))


def _shapes(tree: Any, drop: int, add: tuple[int, ...] = ()) -> Any:
    """The shapes of a pytree's arrays, with some leading axes dropped and others added."""
    return jax.tree.map(lambda x: jax.ShapeDtypeStruct(add + x.shape[drop:], x.dtype), tree)


class _Program:
    """The compiled form of one structure, on given devices."""

    def __init__(
        self,
        structure: Structure,
        arrays: list[Any],
        inputs: Any,
        devices: tuple[Any, ...],
        chunk_size: int | None,
        most: int | None,
    ) -> None:
        replicate = replicate_of(structure)
        traced = replicate.trace(arrays, inputs)
        if chunk_size is None:
            each = chunk_size_for(traced.jaxpr, len(jax.tree.leaves(inputs)), devices[0].platform)
            each = min(each, most or each)
        else:
            each = math.ceil(chunk_size / len(devices))
        self.one = traced.out_info
        self.width = each * len(devices)
        numbers = sum(math.prod(x.shape) for x in jax.tree.leaves((self.one, inputs)))
        replicates = min(_MOST_REPLICATES, _MOST_NUMBERS // max(numbers, 1))
        self.chunks = min(max(replicates // each, 1), _MOST_CHUNKS)

        mesh = Mesh(np.array(devices), ("replicates",))
        shared, split = PartitionSpec(), PartitionSpec(None, "replicates")
        function: Any = functools.partial(run_chunks, replicate)
        if len(devices) > 1:
            function = jax.shard_map(
                function,
                mesh=mesh,
                in_specs=(shared, split, shared),
                out_specs=split,
                check_vma=False,  # it rejects loops whose state starts out the same on all devices
            )
        # Each call in flight holds its own working memory, and an accelerator runs one at a time.
        on_host = devices[0].platform == "cpu"
        self.turn = contextlib.nullcontext() if on_host else threading.Semaphore(2)
        self.shared = NamedSharding(mesh, shared)
        shardings = (self.shared, NamedSharding(mesh, split), self.shared)
        batch = _shapes(inputs, drop=0, add=(self.chunks, self.width))
        lowered = jax.jit(function, in_shardings=shardings).lower(arrays, batch, np.int32(0))
        self.call = lowered.compile(accepted(_CPU_OPTIONS) if on_host else None)


_PROGRAMS = Once(128)


def forget_programs() -> None:
    """Drop every compiled kernel."""
    _PROGRAMS.clear()


class Batched:
    """A module with its arrays on the devices. Build and call it inside `precision(dtype)`.

    It takes the replicates' 64-bit keys, or any pytree of NumPy arrays with a row for each. The
    `example` is such a batch.

    Attributes:
        one: The shapes of one replicate's outputs.
        width: The replicates in a chunk, over all devices.
        capacity: The most replicates that one call of the compiled program takes.
    """

    def __init__(
        self,
        function: Any,
        example: Any,
        devices: tuple[Any, ...],
        chunk_size: int | None,
        most: int | None = None,
    ) -> None:
        structure, arrays = Structure(function), arrays_of(function)
        inputs, settings = _shapes(_as_inputs(example), drop=1), (devices, chunk_size, most)
        key = (structure, Structure(inputs), jnp.result_type(float), *settings)
        self._program = _PROGRAMS.get(key, lambda: _Program(structure, arrays, inputs, *settings))
        self._arrays = jax.device_put(arrays, self._program.shared)
        self.one: Any = self._program.one
        self.width: int = self._program.width
        self.capacity: int = self.width * self._program.chunks

    def __call__(self, batch: Any) -> Any:
        """The outputs, as NumPy arrays with a row for each replicate."""
        inputs = _as_inputs(batch)
        count = len(jax.tree.leaves(inputs)[0])
        parts = [
            self._call(inputs, first, min(count - first, self.capacity))
            for first in range(0, count, self.capacity)
        ]
        return parts[0] if len(parts) == 1 else jax.tree.map(lambda *x: np.concatenate(x), *parts)

    def _call(self, inputs: Any, first: int, count: int) -> Any:
        chunks = math.ceil(count / self.width)

        def in_chunks(rows: np.ndarray) -> np.ndarray:
            full = rows[first : first + count]
            if count < self.capacity:
                full = np.zeros((self.capacity, *rows.shape[1:]), rows.dtype)
                full[:count] = rows[first : first + count]
                # Pad with a real replicate: one that was not asked for might be a slow one.
                full[count : chunks * self.width] = rows[first]
            return full.reshape(-1, self.width, *rows.shape[1:])

        with self._program.turn:
            outputs = self._program.call(
                self._arrays, jax.tree.map(in_chunks, inputs), np.int32(chunks)
            )
            outputs = jax.tree.map(np.asarray, outputs)
        return jax.tree.map(lambda x: x.reshape(self.capacity, *x.shape[2:])[:count], outputs)


def _as_inputs(batch: Any) -> Any:
    is_keys = isinstance(batch, np.ndarray) and batch.dtype == np.uint64
    return words_of(batch) if is_keys else batch


def words_of(keys: np.ndarray) -> np.ndarray:
    """64-bit keys as pairs of 32-bit words, the high one first."""
    # XLA copies an input that does not start on a 64-byte boundary.
    room = np.empty(2 * len(keys) + 16, np.uint32)
    start = -room.ctypes.data % 64 // room.itemsize
    words = room[start : start + 2 * len(keys)].reshape(-1, 2)
    halves = np.ascontiguousarray(keys, "<u8").view("<u4").reshape(-1, 2)
    words[:, 0], words[:, 1] = halves[:, 1], halves[:, 0]
    return words
