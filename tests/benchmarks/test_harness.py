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
