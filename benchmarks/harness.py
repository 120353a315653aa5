"""What every benchmark is made of.

A benchmark is a file `benchmarks/<name>.py` with a function `workloads(quick)` that yields
`Workload`s. It runs in a process of its own, in float64, with no compilation cache. Files whose
names start with an underscore are not run. Keep a workload short (time a slow peer on a sample),
and as short as it can be when `quick` is set.

Times are processor time: that of every thread, and of any child process. BLAS is held to one
thread on both sides, since its idle threads spin and would be counted.

    def workloads(quick: bool) -> Iterator[Workload]:
        count = 100 if quick else 10_000
        ...
        def error(shapes):
            return relative_error(shapes[:20], reference)

        yield Workload(
            "Weibull MLE",
            ours=Contender("bayesrel", lambda: fit_all(data), count, error),
            peers=[Contender("SurPyval", lambda: loop(data[:20]), 20, error, target=1000)],
        )

A peer imports its library inside `run`, so that it is skipped where the library is absent.
"""

import dataclasses
import math
import os
import subprocess
import sys
import tempfile
import time
from collections.abc import Callable, Iterable, Sequence
from concurrent.futures import ThreadPoolExecutor
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np

CORES = len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count() or 1

ROOT = Path(__file__).resolve().parents[1]

# After its first call, a contender is repeated until it has had this many calls or seconds.
_REPEATS = 30
_SECONDS = 1.0


class Unavailable(Exception):
    """Raised by a peer that cannot run on this machine, with the reason."""


@dataclasses.dataclass(frozen=True)
class Contender:
    """One way to do a job.

    Attributes:
        name: What the table calls it.
        run: Does the job. It is called several times; the first call may compile.
        units: How many data sets (or fits, or replicates) one call handles. Times are per unit.
        error: Takes what `run` returned, and gives the largest relative error against a reference
            that is independent of all contenders. It is not timed.
        target: For a peer, the least ratio of its time to ours that we aim for.
        interval_error: As `error`, for the ends of intervals.
        cold: Python's arguments for a program that does the job once. It is timed in a fresh
            process with an empty compilation cache, imports included.
        cold_target: As `target`, for that time.
        once: Time the first call alone: the job is one that a second call would not repeat.
        prepare: Called before the first call, and not timed.
    """

    name: str
    run: Callable[[], Any]
    units: int = 1
    error: Callable[[Any], float] | None = None
    target: float | None = None
    interval_error: Callable[[Any], float] | None = None
    cold: Sequence[str] | None = None
    cold_target: float | None = None
    once: bool = False
    prepare: Callable[[], None] | None = None


@dataclasses.dataclass(frozen=True)
class Workload:
    """One job, done by us and by each peer. An error above its tolerance is marked in the table."""

    name: str
    ours: Contender
    peers: Sequence[Contender]
    tolerance: float = 1e-6
    interval_tolerance: float = 1e-4


def relative_error(values: Any, reference: Any) -> float:
    """The largest relative error; infinite if any value is NaN."""
    errors = np.abs(np.asarray(values, float) / np.asarray(reference, float) - 1)
    return float(np.max(np.where(np.isnan(errors), np.inf, errors)))


def in_threads(function: Callable[[Any], Any], items: Iterable[Any]) -> list[Any]:
    """`function` of each item, on all cores: NumPy releases the GIL, so a peer can use them."""
    with ThreadPoolExecutor(CORES) as pool:
        return list(pool.map(function, items))


def run_python(arguments: Sequence[str], cache: str | Path) -> str:
    """What Python prints, given these arguments and this folder for its compilation cache."""
    environment = os.environ | {"JAX_COMPILATION_CACHE_DIR": str(cache)}
    command = [sys.executable, *arguments]
    return subprocess.check_output(command, cwd=ROOT, env=environment, encoding="utf-8")


def run_cold(arguments: Sequence[str]) -> str:
    """What Python prints, given these arguments and an empty compilation cache."""
    with tempfile.TemporaryDirectory() as cache:
        return run_python(arguments, cache)


def processor_seconds() -> float:
    """The time used so far by all threads of this process, and by its children that have ended."""
    times = os.times()
    return time.process_time() + times.children_user + times.children_system


def measure(workload: Workload, quick: bool = False, cold: bool = True) -> dict[str, Any]:
    """Time all contenders. Ours goes first, so that the peak memory leaves out its peers'."""
    ours = _time(workload.ours, quick, cold)
    memory = peak_megabytes()
    peers, skipped = [], {}
    for peer in workload.peers:
        try:
            timed = _time(peer, quick, cold)
        except (ModuleNotFoundError, Unavailable) as reason:
            skipped[peer.name] = str(reason)
            continue
        timed |= {"ratio": timed["seconds"] / ours["seconds"], "target": peer.target}
        if timed["cold_seconds"] and ours["cold_seconds"]:
            ratio = timed["cold_seconds"] / ours["cold_seconds"]
            timed |= {"cold_ratio": ratio, "cold_target": peer.cold_target}
        peers.append(timed)
    return {
        "workload": workload.name,
        "tolerance": workload.tolerance,
        "interval_tolerance": workload.interval_tolerance,
        "peak_megabytes": memory,
        "ours": ours,
        "peers": sorted(peers, key=lambda peer: peer["seconds"]),
        "skipped": skipped,
    }


class _Call(NamedTuple):
    seconds: float
    wall_seconds: float
    output: Any


def _call(run: Callable[[], Any]) -> _Call:
    import jax

    start, wall_start = processor_seconds(), time.perf_counter()
    output = jax.block_until_ready(run())
    return _Call(processor_seconds() - start, time.perf_counter() - wall_start, output)


def _best_times(run: Callable[[], Any], most_calls: int) -> tuple[float, float]:
    """The least processor time of some calls, and the least time on the clock."""
    times: list[float] = []
    wall_times: list[float] = []
    while len(times) < most_calls and sum(wall_times) < _SECONDS:
        seconds, wall_seconds, _ = _call(run)
        times.append(seconds)
        wall_times.append(wall_seconds)
    return min(times), min(wall_times)


def _time(contender: Contender, quick: bool, cold: bool) -> dict[str, Any]:
    if contender.prepare is not None:
        contender.prepare()
    first = _call(contender.run)
    if contender.once:
        seconds, wall_seconds = first.seconds, first.wall_seconds
    else:
        seconds, wall_seconds = _best_times(contender.run, 1 if quick else _REPEATS)
    program = contender.cold if cold else None
    return {
        "name": contender.name,
        "units": contender.units,
        "seconds": seconds / contender.units,
        "wall_seconds": wall_seconds / contender.units,
        "compile_seconds": None if contender.once else max(first.seconds - seconds, 0.0),
        "cold_seconds": _call(lambda: run_cold(program)).seconds if program else None,
        "error": _error(contender.error, first.output),
        "interval_error": _error(contender.interval_error, first.output),
    }


def _error(of: Callable[[Any], float] | None, output: Any) -> float | None:
    """The error as a number that JSON can hold."""
    if of is None:
        return None
    error = float(of(output))
    return error if math.isfinite(error) else sys.float_info.max


def peak_megabytes() -> float | None:
    """The most host memory that this process, or any one of its children, has held so far."""
    if sys.platform == "win32":
        return None
    import resource

    whose = (resource.RUSAGE_SELF, resource.RUSAGE_CHILDREN)
    peak = max(resource.getrusage(who).ru_maxrss for who in whose)
    return peak / (2**20 if sys.platform == "darwin" else 2**10)
