"""Whole commands, against the time to import JAX and Equinox.

A first fit has an empty compilation cache. A file of another size, near the first's or far from it,
finds only what that fit left there. The rest have a warm cache, and their "compile" column is what
the first run takes beyond a later one.
"""

import functools
import shutil
import tempfile
from collections.abc import Iterator
from pathlib import Path

import numpy as np

from benchmarks.harness import ROOT, Contender, Workload, run_python

_FIRST_SIZE, _OTHER_SIZES = 40, (47, 300)
_END, _AT = 110.0, 50.0  # about 70% of the units fail
_LIVES = {
    "weibull": lambda generator, size: 100 * generator.weibull(2.0, size),
    "lognormal": lambda generator, size: generator.lognormal(4.4, 0.6, size),
    "gamma": lambda generator, size: generator.gamma(3.0, 30.0, size),
}
_WARM = {
    "--help": (["--help"], 1.0),
    "fit power-law": (["fit", str(ROOT / "scripts/examples/crow.txt"), "--model=power-law"], 2.5),
    "reproduce molinares-3.3": (["reproduce", "molinares-3.3"], 3.0),
}


def write_life_test(path: Path, model: str, size: int) -> None:
    """A CSV file of so many lifetimes, censored at one age."""
    lives = _LIVES[model](np.random.default_rng(size), size)
    rows = [f"{life:.3f},failed" if life <= _END else f"{_END},suspended" for life in lives]
    path.write_text("\n".join(["hours,status", *rows, ""]), encoding="utf-8")


def _against_import(name: str, ours: Contender, most: float, folder: Path) -> Workload:
    """Our command may take `most` times as long as the import."""
    statement = "import jax, equinox"
    peer = Contender(statement, lambda: run_python(["-c", statement], folder), target=1 / most)
    return Workload(f"start-up: {name}", ours, [peer])


def _fits(model: str, other_sizes: tuple[int, ...], folder: Path) -> Iterator[Workload]:
    def cache(size: int) -> Path:
        return folder / f"{model}-{size}"

    @functools.cache
    def fit(size: int) -> str:
        file = cache(size).with_suffix(".csv")
        write_life_test(file, model, size)
        arguments = ["fit", str(file), f"--model={model}", f"--at={_AT}"]
        return run_python(["-m", "bayesrel_jax", *arguments], cache(size))

    def inherit_cache(size: int) -> None:
        fit(_FIRST_SIZE)
        shutil.copytree(cache(_FIRST_SIZE), cache(size))

    first = Contender("bayesrel", functools.partial(fit, _FIRST_SIZE), once=True)
    yield _against_import(f"{model}, a first fit of {_FIRST_SIZE} units", first, 4.0, folder)
    for size in other_sizes:
        run, prepare = functools.partial(fit, size), functools.partial(inherit_cache, size)
        later = Contender("bayesrel", run, once=True, prepare=prepare)
        yield _against_import(f"{model}, then {size} units", later, 2.5, folder)


def workloads(quick: bool) -> Iterator[Workload]:
    most = 1 if quick else None
    with tempfile.TemporaryDirectory() as name:
        folder = Path(name)
        for model in list(_LIVES)[:most]:
            yield from _fits(model, _OTHER_SIZES[:most], folder)
        for label, (arguments, multiple) in list(_WARM.items())[:most]:
            run = functools.partial(run_python, ["-m", "bayesrel_jax", *arguments], folder / "warm")
            yield _against_import(f"warm, {label}", Contender("bayesrel", run), multiple, folder)
