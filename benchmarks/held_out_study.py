"""`user_study` on a family that nothing is tuned on. It runs only when it is named."""

from collections.abc import Iterator

from benchmarks._two_parameter import comparison, plan
from benchmarks.harness import Workload


def workloads(quick: bool) -> Iterator[Workload]:
    for design in plan.CELLS:
        yield comparison.workload("exponentiated-exponential", design, quick)
