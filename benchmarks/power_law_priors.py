"""The power law study under five priors at once, two of them kernel densities on 39 points."""

from collections.abc import Iterator

from benchmarks import _power_law as peers
from benchmarks.harness import Workload


def workloads(quick: bool) -> Iterator[Workload]:
    study = peers.scenario(list(peers.PRIORS), 2 if quick else 8)
    count = 32_000 if quick else 2_000_000
    yield Workload(
        "power law study, five priors",
        study.ours(count),
        [
            study.peer("NumPy", peers.numpy_five, count // 25, target=10, chunk=64),
            study.peer("Numba", lambda *c: peers.numba_means(*c, 5), count // 25, target=10),
            study.peer("NumPy, one fixed grid", peers.numpy_grid, count // 5, 10, chunk=128),
        ],
    )
