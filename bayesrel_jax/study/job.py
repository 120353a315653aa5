"""One scenario with its seed and precision: the unit that a thread or a worker computes."""

import dataclasses
import functools
import hashlib
import json
import threading
from collections.abc import Sequence
from typing import Any, NamedTuple

import equinox as eqx
import jax
import numpy as np

from bayesrel_jax.inference.posterior import Interval
from bayesrel_jax.inference.targets import Curve
from bayesrel_jax.numerics.status import Status
from bayesrel_jax.study.batching import Batched, Once, Structure, forget_programs
from bayesrel_jax.study.definition import Study
from bayesrel_jax.study.devices import find_devices, precision
from bayesrel_jax.study.estimator import Estimator
from bayesrel_jax.study.fingerprint import digest
from bayesrel_jax.study.integrals import resolve
from bayesrel_jax.study.kernel import Cell, Kernel, Outcome, is_drawn
from bayesrel_jax.study.tally import Kept, Layout, Tally, TargetLayout, summarise

# A stand-in gives up on few replicates, and each of the repair's chunks is paid for in full.
_REPAIR_CHUNK = 8


def scenario_key(labels: Any) -> str:
    """A short name for a scenario, whatever the order of its labels or its place in a grid."""
    plain = {k: int(v) if isinstance(v, float) and v.is_integer() else v for k, v in labels.items()}
    return hashlib.sha256(json.dumps(plain, sort_keys=True).encode()).hexdigest()[:16]


class Description(NamedTuple):
    """What the process that computes a job knows of it once it is compiled."""

    layout: Layout
    width: int
    capacity: int
    backend: str


class _Code:
    """What is known of the user's code in kernels of one structure.

    JAX reuses a function's trace even after a global that it reads has changed, which would give
    the old study's numbers. A changed digest shows that. What the code changes by itself while it
    is traced, such as a counter, is not a change to the study.
    """

    def __init__(self) -> None:
        self.digest: str | None = None
        self.equivalent: set[str] = set()


@functools.lru_cache(maxsize=256)
def _code(structure: Structure) -> _Code:
    return _Code()


@functools.lru_cache(maxsize=64)
def _slot(*key: Any) -> dict[str, Once]:
    return {}


_LOCK = threading.Lock()


@dataclasses.dataclass(eq=False)
class Job:
    """A scenario, and all else that decides its replicates or where they are computed."""

    study: Study
    seed: int
    dtype: str
    chunk_size: int | None = None
    devices: Any = None
    keep: bool = False

    def __post_init__(self) -> None:
        self.kernel = Kernel.of(self.study)
        self._structure = Structure(self.kernel)
        numbers, self._rest = eqx.partition(self.kernel, eqx.is_array)
        values, now = digest(jax.tree.leaves(numbers)), digest(self._rest)
        with _LOCK:
            code = _code(self._structure)
            if now not in code.equivalent:
                if code.digest is not None:
                    _slot.cache_clear()
                    forget_programs()
                code.digest, code.equivalent = now, {now}
        self._code, self._values = code, values
        study = self.study
        stream = scenario_key(study.scenario) if study.stream is None else study.stream
        ranges = [resolve(target)[1] for target in study.targets.values()]
        self.fingerprint = digest([code.digest, values, stream, list(study.losses), ranges])
        hashed = hashlib.sha256(f"{self.seed} {stream}".encode()).digest()
        self._first_key = np.uint64(int.from_bytes(hashed[:8], "big"))

    def __reduce__(self) -> tuple[Any, ...]:
        return Job, tuple(getattr(self, field.name) for field in dataclasses.fields(self))

    def keys(self, start: int, stop: int) -> np.ndarray:
        """The 64-bit keys of these replicates.

        Threefry is a block cipher, so consecutive keys give independent streams, and no replicate
        pays for a hash. The first key is a hash of the seed and the scenario.
        """
        return np.arange(start, stop, dtype=np.uint64) + self._first_key

    def describe(self) -> Description:
        """Compile the job if need be."""
        with precision(self.dtype):
            engine = self._engine
        main = engine.main
        return Description(self._layout, main.width, main.capacity, engine.backend)

    def outcomes(self, start: int, stop: int) -> Outcome:
        """The outcomes of these replicates."""
        with precision(self.dtype):
            return self._engine(self.keys(start, stop))

    def tallies(self, spans: Sequence[tuple[int, int]]) -> list[tuple[Tally, list[Kept] | None]]:
        """For each span of replicates, its tally and whatever is to be kept."""
        return [
            summarise(self._layout, self.outcomes(start, stop), start, self.keep)
            for start, stop in spans
        ]

    def note_traced(self) -> None:
        """Accept whatever the user's code did to its own state as it was traced."""
        self._code.equivalent.add(digest(self._rest))

    @property
    def _engine(self) -> "_Engine":
        if "_built" not in vars(self):
            devices = find_devices(self.devices)
            if devices[0].platform == "tpu" and self.dtype == "float64":
                raise ValueError("a TPU has no float64: run the study with dtype='float32'")
            kernel, size = self.kernel, self.chunk_size
            with _LOCK:
                slot = _slot(self._structure, self._values, self.dtype, devices, size)
                build = slot.setdefault("", Once(lambda: _Engine(kernel, devices, size)))
            self._built = build()
            self.note_traced()
        return self._built

    @property
    def _layout(self) -> Layout:
        if "_laid_out" not in vars(self):
            with precision(self.dtype):
                study, one = self.study, self._engine.main.one
            targets = []
            for t, (name, given) in enumerate(study.targets.items()):
                target, integral = resolve(given)
                shape = one.truths[t].shape
                pointwise = isinstance(target, Curve) and target.at.shape == shape
                at = np.ravel(target.at) if pointwise else None
                intervals = [cells[t].interval is not None for cells in one.cells]
                targets.append(
                    TargetLayout(name, list(shape), at, integral if pointwise else None, intervals)
                )
            self._laid_out = Layout(
                list(study.estimators),
                targets,
                list(study.losses),
                study.level,
                is_drawn(study.truth),
            )
        return self._laid_out


def tuned_kernel(kernel: Kernel) -> tuple[Kernel, dict[int, Kernel]]:
    """The kernel with every stand-in in place, and by position the kernels that repair them."""
    chosen, repairs = {}, {}
    for e, (name, given) in enumerate(zip(kernel.estimator_names, kernel.estimators, strict=True)):
        stand_in = None
        if isinstance(given, Estimator):
            stand_in = given._tuned(kernel.truth, kernel.design, kernel.targets)
        chosen[name] = given if stand_in is None else stand_in
        if stand_in is not None:
            repairs[e] = kernel.with_estimators({"": given})
    return kernel.with_estimators(chosen), repairs


class _Engine:
    """A scenario's tuned kernel, and the kernels that redo what its stand-ins give up on."""

    def __init__(self, kernel: Kernel, devices: tuple[Any, ...], chunk_size: int | None) -> None:
        tuned, repairs = tuned_kernel(kernel)
        self.backend = devices[0].platform
        self.main = Batched(tuned, devices, chunk_size)
        self._repairs = {
            e: Once(functools.partial(Batched, repair, devices[:1], None, _REPAIR_CHUNK))
            for e, repair in repairs.items()
        }

    def __call__(self, keys: np.ndarray) -> Outcome:
        outcome = self.main(keys)
        cells = list(outcome.cells)
        for e, repair in self._repairs.items():
            redo = np.zeros(len(keys), bool)
            for cell in cells[e]:
                for mask in _given_up(cell):
                    redo |= mask if mask.ndim == 1 else mask.reshape(len(keys), -1).any(-1)
            if redo.any():
                (rows,) = np.nonzero(redo)
                (redone,) = repair()(keys[rows]).cells
                cells[e] = tuple(map(functools.partial(_patched, rows), cells[e], redone))
        return Outcome(outcome.truths, tuple(cells))


def _given_up(cell: Cell) -> list[np.ndarray]:
    """Where a stand-in gave up on the estimate, and where on the interval if there is one."""
    masks = [cell.status == np.int8(Status.INACCURATE)]
    if cell.interval is not None:
        masks.append(np.isnan(cell.interval.lower) | np.isnan(cell.interval.upper))
    return masks


def _patched(rows: np.ndarray, cell: Cell, redone: Cell) -> Cell:
    """`cell` with what was given up on taken from `redone`, which holds the given rows."""

    def patch(mask: np.ndarray, old: Any, new: Any) -> Any:
        old = np.array(old)
        old[rows] = np.where(mask[rows], new, old[rows])
        return old

    masks = _given_up(cell)
    points = (cell._replace(interval=None), redone._replace(interval=None))
    patched = jax.tree.map(functools.partial(patch, masks[0]), *points)
    if cell.interval is None or redone.interval is None:
        return patched._replace(interval=cell.interval)
    ends = map(functools.partial(patch, masks[1]), cell.interval, redone.interval)
    return patched._replace(interval=Interval(*ends))
