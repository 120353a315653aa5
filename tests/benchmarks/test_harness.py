import math

from benchmarks import harness
from benchmarks.__main__ import _machine, table


def test_the_table_marks_missed_targets_large_errors_and_absent_peers():
    def absent():
        raise harness.Unavailable("no compiler")

    def error(value):
        return harness.relative_error(value, 2.0)

    workload = harness.Workload(
        "doubling",
        ours=harness.Contender("us", lambda: 2.0, error=error),
        peers=[
            harness.Contender("wrong", lambda: math.nan, error=error, target=1e12),
            harness.Contender("C", absent),
        ],
    )
    rows = [harness.measure(workload, quick=True)]
    text = table({"workloads": rows, "failed": [], "quick": True, "machine": _machine()})
    ours, peer = text.splitlines()[2:4]
    assert "doubling" in ours and "over" not in ours
    assert "missed" in peer and "over" in peer
    assert "skipped C (no compiler)" in text


def test_a_job_that_cannot_be_repeated_is_prepared_and_run_once():
    calls = []
    ours = harness.Contender(
        "us", lambda: calls.append("run"), once=True, prepare=lambda: calls.append("prepare")
    )
    row = harness.measure(harness.Workload("first fit", ours, []))
    assert calls == ["prepare", "run"]
    assert row["ours"]["compile_seconds"] is None


def test_times_and_cold_starts_are_ratios_of_processor_time(monkeypatch):
    spent = []
    monkeypatch.setattr(harness, "processor_seconds", lambda: 1.0 + sum(spent))
    monkeypatch.setattr(harness, "run_cold", lambda arguments: spent.append(float(*arguments)))
    costs = iter([7.0, 2.0])
    ours = harness.Contender("us", lambda: spent.append(next(costs)), units=4, cold=["10"])
    peer = harness.Contender("peer", lambda: spent.append(3.0), cold=["2"], cold_target=0.25)
    row = harness.measure(harness.Workload("job", ours, [peer]), quick=True)
    assert (row["ours"]["seconds"], row["ours"]["compile_seconds"]) == (0.5, 5.0)
    assert (row["peers"][0]["ratio"], row["peers"][0]["cold_ratio"]) == (6.0, 0.2)
    text = table({"workloads": [row], "failed": [], "quick": True, "machine": _machine()})
    assert "0.25x missed" in text


def test_each_cold_start_has_an_empty_cache():
    program = (
        "import os, pathlib; cache = pathlib.Path(os.environ['JAX_COMPILATION_CACHE_DIR']);"
        "print(len(list(cache.iterdir()))); (cache / 'entry').touch()"
    )
    assert [int(harness.run_cold(["-c", program])) for _ in range(2)] == [0, 0]
