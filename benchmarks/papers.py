"""Every paper's tables, with an empty compilation cache. It runs only when it is named."""

from collections.abc import Iterator

from benchmarks.harness import Contender, Workload, run_cold


def workloads(quick: bool) -> Iterator[Workload]:
    tables = "molinares-3.3" if quick else "all"
    command = ["-m", "bayesrel_jax", "reproduce", tables]
    ours = Contender("bayesrel", lambda: run_cold(command), once=True)
    yield Workload(f"reproduce {tables}, with an empty cache", ours, [])
