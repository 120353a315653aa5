"""A kernel compiled for many replicates: vmapped in chunks, looped, and sharded over devices."""

import contextlib
import functools
import math
import threading
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax.sharding import Mesh, NamedSharding, PartitionSpec

from bayesrel_jax.numerics.programs import accepted
from bayesrel_jax.study.execution.footprint import chunk_size_for
from bayesrel_jax.study.execution.kernel import Kernel, Outcome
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
}


def replicate_of(structure: Structure) -> Any:
    """A jitted `(arrays, words) -> outcome`, whose trace goes when it does.

    A trace that outlived its use would hold JAX's copies of the user's NumPy arrays, and JAX would
    hand those to the host program, whatever its precision.
    """
    return jax.jit(lambda arrays, words: structure.fill(arrays)(words))


def run_chunks(replicate: Any, arrays: list[Any], words: Any, chunks: Any) -> Outcome:
    """The outcomes for keys of shape (chunk, replicate, 2). Only the first `chunks` are run."""
    chunk = jax.vmap(functools.partial(replicate, arrays))

    one = replicate.eval_shape(arrays, jax.ShapeDtypeStruct((2,), np.uint32))

    def skip(words: Any) -> Outcome:
        return jax.tree.map(lambda x: jnp.zeros((len(words), *x.shape), x.dtype), one)

    # The branch also stops XLA from fusing the kernel's last steps into the loop's write to its
    # output, where the CPU would run them unvectorised, and once for each output.
    def step(pair: tuple[Any, Any]) -> Outcome:
        return jax.lax.cond(pair[0] < chunks, chunk, skip, pair[1])

    return jax.lax.map(step, (jnp.arange(len(words), dtype=np.int32), words))


class _Program:
    """The compiled form of one structure, on given devices."""

    def __init__(
        self,
        structure: Structure,
        arrays: list[Any],
        devices: tuple[Any, ...],
        chunk_size: int | None,
        most: int | None,
    ) -> None:
        replicate = replicate_of(structure)
        traced = replicate.trace(arrays, jax.ShapeDtypeStruct((2,), np.uint32))
        if chunk_size is None:
            each = chunk_size_for(traced.jaxpr, devices[0].platform)
            each = min(each, most or each)
        else:
            each = math.ceil(chunk_size / len(devices))
        self.one = traced.out_info
        self.width = each * len(devices)
        numbers = sum(math.prod(x.shape) for x in jax.tree.leaves(self.one))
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
        words = jax.ShapeDtypeStruct((self.chunks, self.width, 2), np.uint32)
        lowered = jax.jit(function, in_shardings=shardings).lower(arrays, words, np.int32(0))
        self.call = lowered.compile(accepted(_CPU_OPTIONS) if on_host else None)


_PROGRAMS = Once(128)


def forget_programs() -> None:
    """Drop every compiled kernel."""
    _PROGRAMS.clear()


class Batched:
    """A kernel with its arrays on the devices. Build and call it inside `precision(dtype)`.

    Attributes:
        one: The shapes of one replicate's outcome.
        width: The replicates in a chunk, over all devices.
        capacity: The most replicates that one call of the compiled program takes.
    """

    def __init__(
        self,
        kernel: Kernel,
        devices: tuple[Any, ...],
        chunk_size: int | None,
        most: int | None = None,
    ) -> None:
        structure, arrays = Structure(kernel), arrays_of(kernel)
        settings = (devices, chunk_size, most)
        key = (structure, jnp.result_type(float), *settings)
        self._program = _PROGRAMS.get(key, lambda: _Program(structure, arrays, *settings))
        self._arrays = jax.device_put(arrays, self._program.shared)
        self.one: Outcome = self._program.one
        self.width: int = self._program.width
        self.capacity: int = self.width * self._program.chunks

    def __call__(self, keys: np.ndarray) -> Outcome:
        """The outcomes for 64-bit keys, as NumPy arrays whose first axis follows the keys."""
        parts = [
            self._call(keys[i : i + self.capacity]) for i in range(0, len(keys), self.capacity)
        ]
        return parts[0] if len(parts) == 1 else jax.tree.map(lambda *x: np.concatenate(x), *parts)

    def _call(self, keys: np.ndarray) -> Outcome:
        count = len(keys)
        words = np.empty((self.capacity, 2), np.uint32)
        words[:count] = words_of(keys)
        # Pad with a real key: a replicate that was not asked for might be a slow one.
        words[count:, 0], words[count:, 1] = words[0]
        chunks = np.int32(math.ceil(count / self.width))
        with self._program.turn:
            outcome = self._program.call(self._arrays, words.reshape(-1, self.width, 2), chunks)
            outcome = jax.tree.map(np.asarray, outcome)
        return jax.tree.map(lambda x: x.reshape(self.capacity, *x.shape[2:])[:count], outcome)


def words_of(keys: np.ndarray) -> np.ndarray:
    """64-bit keys as pairs of 32-bit words, the high one first."""
    words = np.empty((len(keys), 2), np.uint32)
    words[:, 0], words[:, 1] = keys >> np.uint64(32), keys
    return words
