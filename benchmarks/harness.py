"""What every benchmark is made of.

A benchmark is a file `benchmarks/<name>.py` with a function `workloads(quick)` that yields
`Workload`s. It runs in a process of its own, in float64, with no compilation cache. Files whose
names start with an underscore are not run. Keep a file under 20 seconds on two cores, compilation
included (time a slow peer on a sample), and as short as it can be when `quick` is set.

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
import sys
import time
from collections.abc import Callable, Iterable, Sequence
from concurrent.futures import ThreadPoolExecutor
from typing import Any

import numpy as np

CORES = len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count() or 1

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
    """

    name: str
    run: Callable[[], Any]
    units: int = 1
    error: Callable[[Any], float] | None = None
    target: float | None = None


@dataclasses.dataclass(frozen=True)
class Workload:
    """One job, done by us and by each peer. An error above `tolerance` is marked in the table."""

    name: str
    ours: Contender
    peers: Sequence[Contender]
    tolerance: float = 1e-6


def relative_error(values: Any, reference: Any) -> float:
    """The largest relative error; infinite if any value is NaN."""
    errors = np.abs(np.asarray(values, float) / np.asarray(reference, float) - 1)
    return float(np.max(np.where(np.isnan(errors), np.inf, errors)))


def in_threads(function: Callable[[Any], Any], items: Iterable[Any]) -> list[Any]:
    """`function` of each item, on all cores: NumPy releases the GIL, so a peer can use them."""
    with ThreadPoolExecutor(CORES) as pool:
        return list(pool.map(function, items))


def measure(workload: Workload, quick: bool = False) -> dict[str, Any]:
    """Time all contenders. Ours goes first, so that the peak memory leaves out its peers'."""
    ours = _time(workload.ours, quick)
    memory = _peak_megabytes()
    peers, skipped = [], {}
    for peer in workload.peers:
        try:
            timed = _time(peer, quick)
        except (ModuleNotFoundError, Unavailable) as reason:
            skipped[peer.name] = str(reason)
        else:
            peers.append(
                timed | {"ratio": timed["seconds"] / ours["seconds"], "target": peer.target}
            )
    return {
        "workload": workload.name,
        "tolerance": workload.tolerance,
        "peak_megabytes": memory,
        "ours": ours,
        "peers": sorted(peers, key=lambda peer: peer["seconds"]),
        "skipped": skipped,
    }


def _time(contender: Contender, quick: bool) -> dict[str, Any]:
    import jax

    def call() -> tuple[float, Any]:
        start = time.perf_counter()
        output = jax.block_until_ready(contender.run())
        return time.perf_counter() - start, output

    first, output = call()
    times = [call()[0]]
    while not quick and len(times) < _REPEATS and sum(times) < _SECONDS:
        times.append(call()[0])
    error = None if contender.error is None else float(contender.error(output))
    return {
        "name": contender.name,
        "units": contender.units,
        "seconds": min(times) / contender.units,
        "compile_seconds": max(first - min(times), 0.0),
        "error": error if error is None or math.isfinite(error) else sys.float_info.max,
    }


def _peak_megabytes() -> float | None:
    """The most host memory that this process, or any one of its children, has held so far."""
    if sys.platform == "win32":
        return None
    import resource

    whose = (resource.RUSAGE_SELF, resource.RUSAGE_CHILDREN)
    peak = max(resource.getrusage(who).ru_maxrss for who in whose)
    return peak / (2**20 if sys.platform == "darwin" else 2**10)
