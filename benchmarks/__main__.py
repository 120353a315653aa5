"""Run the benchmarks, each in its own process, and print one table."""

import argparse
import contextlib
import importlib
import importlib.metadata
import json
import os
import platform
import subprocess
import sys
from pathlib import Path
from typing import Any

from benchmarks import harness

_FOLDER = Path(__file__).resolve().parent
_PACKAGES = ("jax", "jaxlib", "equinox", "numpy", "scipy", "numba", "numpyro", "surpyval")
_FORMAT_VERSION = 1


def main() -> int:
    """The command. It exits with 1 if a benchmark fails to run; a missed target is only marked."""
    known = sorted({path.stem for path in _FOLDER.glob("[a-z]*.py")} - {"harness"})
    parser = argparse.ArgumentParser("python -m benchmarks", description=__doc__)
    parser.add_argument("names", nargs="*", help=f"all by default: {', '.join(known)}")
    parser.add_argument("--quick", action="store_true", help="small sizes, to see that they run")
    parser.add_argument("--json", action="store_true", help="print JSON in place of the table")
    parser.add_argument("--child", action="store_true", help=argparse.SUPPRESS)
    options = parser.parse_args()
    for name in options.names:
        if name not in known:
            parser.error(f"there is no benchmark {name!r}; choose from {', '.join(known)}")
    if options.child:
        print(json.dumps(_run_here(options.names[0], options.quick)))
        return 0

    report: dict[str, Any] = {"version": _FORMAT_VERSION, "quick": options.quick}
    report |= {"machine": _machine(), "workloads": [], "failed": []}
    for name in options.names or known:
        print(f"running {name}", file=sys.stderr)
        command = [
            sys.executable,
            "-m",
            "benchmarks",
            "--child",
            name,
            *["--quick"] * options.quick,
        ]
        child = subprocess.run(command, cwd=_FOLDER.parent, stdout=subprocess.PIPE, text=True)
        if child.returncode:
            report["failed"].append(name)
            continue
        answer = json.loads(child.stdout.splitlines()[-1])
        report["workloads"] += answer["workloads"]
        report["machine"]["devices"] = answer["devices"]
    print(json.dumps(report, indent=2) if options.json else table(report))
    return 1 if report["failed"] else 0


def _run_here(name: str, quick: bool) -> dict[str, Any]:
    # Only children load JAX: a parent that did would hold the accelerator's memory.
    import jax

    jax.config.update("jax_enable_x64", True)
    jax.config.update("jax_enable_compilation_cache", False)
    with contextlib.redirect_stdout(sys.stderr):
        module = importlib.import_module(f"benchmarks.{name}")
        rows = [harness.measure(workload, quick) for workload in module.workloads(quick)]
    return {"workloads": rows, "devices": [device.device_kind for device in jax.local_devices()]}


def _machine() -> dict[str, Any]:
    processor = platform.processor() or platform.machine()
    with contextlib.suppress(OSError, StopIteration):
        lines = Path("/proc/cpuinfo").read_text().splitlines()
        processor = next(x.split(":")[1].strip() for x in lines if x.startswith("model name"))
    versions = {"python": platform.python_version()}
    for package in _PACKAGES:
        with contextlib.suppress(importlib.metadata.PackageNotFoundError):
            versions[package] = importlib.metadata.version(package)
    return {
        "processor": processor,
        "cores": harness.CORES,
        "system": f"{platform.system()} {platform.machine()}",
        "load": os.getloadavg()[0] if hasattr(os, "getloadavg") else None,
        "devices": [],
        "versions": versions,
    }


def table(report: dict[str, Any]) -> str:
    """The report in Markdown: a row for us, then one for each peer, the best first."""
    rows = [["workload", "by", "time a unit", "ratio", "target", "error", "compile", "peak memory"]]
    notes = [f"{name} failed to run." for name in report["failed"]]
    for workload in report["workloads"]:
        for entry in (workload["ours"], *workload["peers"]):
            ours = entry is workload["ours"]
            error, target, memory = entry["error"], entry.get("target"), workload["peak_megabytes"]
            cells = [
                workload["workload"] if ours else "",
                entry["name"],
                _duration(entry["seconds"]),
                "" if ours else _times(entry["ratio"]),
                "" if target is None else _times(target) + " missed" * (entry["ratio"] < target),
                "" if error is None else f"{error:.0e}" + " over" * (error > workload["tolerance"]),
                f"{entry['compile_seconds']:.1f} s",
                f"{memory:.0f} MB" if ours and memory else "",
            ]
            rows.append(cells)
        for peer, reason in workload["skipped"].items():
            notes.append(f"{workload['workload']}: skipped {peer} ({reason}).")
    widths = [max(map(len, column)) for column in zip(*rows, strict=True)]
    rows.insert(1, ["-" * width for width in widths])
    lines = ["| " + " | ".join(map(str.ljust, row, widths)) + " |" for row in rows]
    machine = report["machine"]
    notes.append("The ratio is the peer's time over ours, compilation apart.")
    if report["quick"]:
        notes.append("These sizes are too small for the times to mean much.")
    notes.append(
        f"{machine['processor']}, {machine['cores']} cores, {machine['system']}; "
        f"JAX devices: {', '.join(machine['devices'])}."
    )
    notes.append(", ".join(f"{name} {number}" for name, number in machine["versions"].items()))
    return "\n".join([*lines, "", *notes])


def _times(ratio: float) -> str:
    return f"{ratio:,.0f}x" if ratio >= 100 else f"{ratio:.3g}x"


def _duration(seconds: float) -> str:
    for unit, size in (("s", 1.0), ("ms", 1e-3), ("us", 1e-6)):
        if seconds >= size:
            return f"{seconds / size:.3g} {unit}"
    return f"{seconds / 1e-9:.3g} ns"


if __name__ == "__main__":
    sys.exit(main())
