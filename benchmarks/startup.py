"""Whole commands with a warm compilation cache, against the time to import JAX and Equinox.

The "compile" column is what the first, cold run takes beyond a warm one.
"""

import os
import subprocess
import sys
import tempfile
from collections.abc import Iterator
from pathlib import Path

from benchmarks.harness import Contender, Workload

_CROW = str(Path(__file__).resolve().parents[1] / "scripts/examples/crow.txt")


def workloads(quick: bool) -> Iterator[Workload]:
    commands = {
        "--help": (["--help"], 1.0),
        "fit": (["fit", _CROW, "--model", "power-law"], 2.5),
        "reproduce molinares-3.3": (["reproduce", "molinares-3.3"], 3.0),
    }
    with tempfile.TemporaryDirectory() as cache:
        environment = os.environ | {"JAX_COMPILATION_CACHE_DIR": cache}

        def python(name: str, *arguments: str, target: float | None = None) -> Contender:
            def run() -> None:
                command = [sys.executable, *arguments]
                subprocess.run(command, env=environment, check=True, stdout=subprocess.DEVNULL)

            return Contender(name, run, target=target)

        for name, (arguments, most) in list(commands.items())[: 2 if quick else None]:
            yield Workload(
                f"start-up: {name}",
                python("bayesrel", "-m", "bayesrel_jax", *arguments),
                [python("import jax, equinox", "-c", "import jax, equinox", target=1 / most)],
            )
