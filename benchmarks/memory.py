"""Does the memory of a user's two-parameter study grow with its replicates?

Each count runs in a fresh process, so the times include compilation. There is one cell, or else
the compiled programs would hide any growth. The peak that is reported is the greatest of all the
processes so far, so the short run comes first.
"""

import functools
from collections.abc import Iterator

from benchmarks.harness import Contender, Workload, run_cold

# By name, since a child's peak counts what its parent held when it began.
_STUDY = ("-m", "benchmarks._two_parameter.ours", "chen", "progressive", "1")


def workloads(quick: bool) -> Iterator[Workload]:
    for count in (200, 2_000) if quick else (20_000, 200_000):
        run = functools.partial(run_cold, [*_STUDY, str(count)])
        ours = Contender("bayesrel", run, count, once=True)
        yield Workload(f"memory: two-parameter study, {count:,} replicates", ours, [])
