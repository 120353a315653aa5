"""The power law study: n = 40, θ known, the posterior mean of β under the Burr prior."""

from collections.abc import Iterator

from benchmarks import _power_law as peers
from benchmarks.harness import Workload


def workloads(quick: bool) -> Iterator[Workload]:
    study, count = peers.scenario(["Burr"], 10 if quick else 60), 32_000 if quick else 2_000_000
    yield Workload(
        "power law study",
        study.ours(count),
        [
            study.peer("NumPy, tabulated", peers.numpy_table, count, 1.5, chunk=8000, batch=40_000),
            study.peer(
                "NumPy, a rule a data set", peers.numpy_burr, count // 2, target=5, chunk=512
            ),
            study.peer("Numba", lambda *c: peers.numba_means(*c, 1)[:, 0], count // 4, target=5),
            study.peer("C", peers.c_burr, count, target=1),
            study.peer("SciPy quad", peers.scipy_burr, count // 2000, target=1000),
        ],
    )
