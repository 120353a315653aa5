"""`bayesrel reproduce`: recompute the papers' tables, and set them beside the printed ones."""

import contextlib
import ctypes
import gc
import sys
from collections.abc import Callable, Iterator
from pathlib import Path
from typing import Annotated

import typer

from bayesrel_jax.cli.runtime import check_outputs, computing, print_json
from bayesrel_jax.papers import catalogue

# With fewer, a standard error means little, and the verdicts rest on standard errors.
_FEWEST_REPLICATES = 2


def reproduce(
    names: Annotated[
        list[str] | None,
        typer.Argument(
            metavar="NAME",
            help="A table such as molinares-3.3, a paper such as berger-sun, or all (the default).",
            show_default=False,
        ),
    ] = None,
    list_names: Annotated[
        bool, typer.Option("--list", help="Name the tables, and compute nothing.")
    ] = False,
    replicates: Annotated[
        int | None,
        typer.Option(
            metavar="N",
            min=_FEWEST_REPLICATES,
            help="In each study. By default the paper's count, or more.",
        ),
    ] = None,
    seed: Annotated[int, typer.Option(metavar="N", min=0, help="The seed of every study.")] = 0,
    report: Annotated[
        Path | None,
        typer.Option(metavar="FILE.html", help="Write a page with the tables and the figures."),
    ] = None,
    as_json: Annotated[bool, typer.Option("--json", help="Print JSON alone.")] = False,
) -> None:
    """Recompute published tables, and say of each cell whether it agrees."""
    try:
        entries = catalogue.select(names or ["all"])
        check_outputs(__file__, report)
    except (ValueError, OSError) as error:
        typer.echo(f"Error: {error}", err=True)
        raise typer.Exit(2) from None
    if list_names:
        _list(entries, as_json)
        return

    with computing():
        from bayesrel_jax.papers import presentation
        from bayesrel_jax.papers.session import Session
        from bayesrel_jax.report import html, terminal

        # One table shows its study's own bar. Several share one that counts tables.
        session = Session(replicates, seed, progress=None if len(entries) == 1 else False)
        results = []
        with _table_bar(len(entries)) as starting:
            for done, entry in enumerate(entries):
                starting(entry.name, done)
                reuses = entry.paper.reuses_kernels and entry.module == entries[done - 1].module
                if done and not reuses:
                    _release_kernels()
                results.append((entry, entry.compute(session)))
        if as_json:
            print_json(presentation.records(results))
        else:
            terminal.show(presentation.document(results, seed))
        if report is not None:
            if len(entries) > 1:
                _release_kernels()
            html.write(presentation.document(results, seed, summary_first=True), report)
            typer.echo(f"Wrote {report}", err=True)


def _release_kernels() -> None:
    """Drop what earlier tables compiled. Kept to the end, it would take over 2 GB."""
    import jax

    from bayesrel_jax.study.execution.job import forget_kernels

    forget_kernels()
    jax.clear_caches()  # the command has its process to itself
    gc.collect()
    # glibc keeps what the compiler's threads freed, and later ones reuse little of it.
    if sys.platform == "linux":
        with contextlib.suppress(OSError, AttributeError):  # another C library
            ctypes.CDLL(None).malloc_trim(0)


def _list(entries: list[catalogue.Entry], as_json: bool) -> None:
    if as_json:
        print_json(
            [
                {"name": e.name, "paper": e.paper.name, "table": e.table, "title": e.title}
                for e in entries
            ]
        )
        return
    from bayesrel_jax.report import terminal
    from bayesrel_jax.report.document import Document, Section, Table

    table = Table(["name", "what it holds"], [[entry.name, entry.title] for entry in entries])
    papers = ", ".join(dict.fromkeys(entry.paper.name for entry in entries))
    hint = f"A paper's name ({papers}) stands for all of its tables."
    terminal.show(Document("Tables to reproduce", [Section("", [table])], hint))


@contextlib.contextmanager
def _table_bar(total: int) -> Iterator[Callable[[str, int], None]]:
    """Yield a function of (name, tables done). It draws a bar on a terminal, for several tables."""
    if total == 1 or sys.stderr is None or not sys.stderr.isatty():
        yield lambda name, done: None
        return

    from rich import progress
    from rich.console import Console

    bar = progress.Progress(
        progress.SpinnerColumn(),
        progress.BarColumn(),
        progress.MofNCompleteColumn(),
        progress.TimeElapsedColumn(),
        progress.TextColumn("{task.description}"),
        console=Console(stderr=True),
        transient=True,
        refresh_per_second=4,
        redirect_stdout=False,
    )
    task = bar.add_task("", total=total)
    with bar:
        yield lambda name, done: bar.update(task, completed=done, description=name)
