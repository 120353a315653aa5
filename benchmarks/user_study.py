"""The study that users bring: their own two-parameter family, which gives only `log_survival`.

It has 12 cells of 2,000 replicates: the MLE and the Bayes estimates under three losses, of both
parameters and one reliability, with 95% intervals. `--only "chen progressive"` runs one workload.
"""

from collections.abc import Iterator

from benchmarks._two_parameter import comparison, plan
from benchmarks.harness import Workload


def workloads(quick: bool) -> Iterator[Workload]:
    for family in ("chen", "log-logistic", "burr"):
        for design in plan.CELLS:
            yield comparison.workload(family, design, quick)
