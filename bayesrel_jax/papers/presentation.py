"""Recomputed tables as a report, and as JSON records."""

import collections
import math
from collections.abc import Iterable, Iterator, Sequence
from itertools import groupby
from typing import Any

from bayesrel_jax.papers.catalogue import Entry
from bayesrel_jax.papers.cells import RULE, VERDICTS, Cell, Computed, Sheet
from bayesrel_jax.report.document import Block, Caution, Document, Paragraph, Section, Table

_FORMAT_VERSION = 1

Results = Sequence[tuple[Entry, Sheet]]


def records(results: Results) -> list[dict[str, Any]]:
    """One record a cell."""
    return [
        {
            "paper": entry.paper.name,
            "table": entry.table,
            "cell": f"{_row_name(sheet, cell)}, {cell.column}",
            "printed": cell.printed,
            "computed": cell.computed.value,
            "verdict": cell.verdict,
            "printed_text": cell.text,
            "standard_error": cell.computed.error,
            "tolerance": cell.tolerance,
            "reason": cell.reason,
            "inferred": list(cell.computed.inferred),
            "replicates": cell.computed.replicates,
            "failed": cell.computed.failed,
            "heavy_tail": cell.computed.heavy_tail,
            "format_version": _FORMAT_VERSION,
        }
        for entry, sheet in results
        for cell in sheet.cells
    ]


def document(results: Results, seed: int, *, summary_first: bool = False) -> Document:
    """The report. A terminal shows its end, and a page its start: put the summary there."""
    sections = []
    for paper, run in groupby(results, key=lambda result: result[0].paper):
        blocks = [block for entry, sheet in run for block in _blocks(entry, sheet)]
        sections.append(Section(paper.authors, [Paragraph(paper.citation), *blocks]))
    summary = _summary(results)
    return Document(
        "Published tables, recomputed",
        [summary, *sections] if summary_first else [*sections, summary],
        f"Seed {seed}, float64. A simulated value is followed by its Monte Carlo standard error.",
    )


def _row_name(sheet: Sheet, cell: Cell) -> str:
    return f"{sheet.key} = {cell.row}" if sheet.key else cell.row


def _blocks(entry: Entry, sheet: Sheet) -> Iterator[Block]:
    """The paper's own grid, with a line each for its values, ours and the verdicts."""
    columns = list(dict.fromkeys(cell.column for cell in sheet.cells))
    causes = (cell.reason for cell in sheet.cells if cell.text is not None)
    reasons = list(dict.fromkeys(filter(None, causes)))

    def verdict(cell: Cell) -> str | None:
        if cell.text is None:
            return None
        return f"{cell.verdict} [{reasons.index(cell.reason) + 1}]" if cell.reason else cell.verdict

    rows: list[list[Any]] = []
    for name, run in groupby(sheet.cells, key=lambda cell: cell.row):
        cells = {cell.column: cell for cell in run}
        lines: dict[str, dict[str, Any]] = {
            "printed": {column: cell.text for column, cell in cells.items()},
            "computed": {column: _number(cell) for column, cell in cells.items()},
            "failed": {c: f"{n:,}" for c, cell in cells.items() if (n := cell.computed.failed)},
            "verdict": {column: verdict(cell) for column, cell in cells.items()},
        }
        shown = [[kind, *map(line.get, columns)] for kind, line in lines.items()]
        shown = [line for line in shown if any(line[1:])]
        rows += [[None if i else name, *line] for i, line in enumerate(shown)]
    computed = [cell.computed for cell in sheet.cells]
    title = f"{entry.name}: {entry.title}"
    yield Table([sheet.key, "", *columns], rows, title, _effort(computed), keys=2)
    yield from (Paragraph(f"[{i}] {reason}") for i, reason in enumerate(reasons, 1))
    if inferred := dict.fromkeys(text for number in computed for text in number.inferred):
        yield Paragraph(f"Inferred, because it is not printed: {'; '.join(inferred)}.")
    yield from map(Paragraph, sheet.notes)
    if any((number.replicates or 0) < number.paper_replicates for number in computed):
        yield Caution("Fewer replicates than the paper's make it easier for a cell to agree.")
    yield from sheet.figures


def _effort(computed: Sequence[Computed]) -> str:
    counts = sorted({number.replicates for number in computed if number.replicates})
    if not counts:
        return ""
    text = f"{' or '.join(f'{count:,}' for count in counts)} replicates a cell"
    text += "; failed ones are left out." if any(x.failed for x in computed) else "; 0 failed."
    if any(number.heavy_tail for number in computed):
        text += " * Heavy tails make this standard error unreliable."
    return text


def _number(cell: Cell) -> str:
    """A simulated value to two digits of its error, or one if rough; an exact one in full."""
    value, error = cell.computed.value, cell.computed.error
    if not math.isfinite(value):
        return "n/a"
    if not error or not math.isfinite(error):
        digits = len((cell.text or "").partition("e")[0].replace(".", "").lstrip("-0"))
        return f"{value + 0.0:#.{max(digits + 1, 6)}g}"
    mark, further = ("*", 0) if cell.computed.heavy_tail else ("", 1)
    decimals = max(further - math.floor(math.log10(error)), 0)
    if decimals > 7 and abs(value) < 1e-4:
        return f"{value:.3e} ± {error:.1e}{mark}"
    return f"{value:.{decimals}f} ± {error:.{decimals}f}{mark}"


def _counts(sheets: Iterable[Sheet]) -> list[int]:
    cells = (cell for sheet in sheets for cell in sheet.cells if cell.text is not None)
    tally = collections.Counter(cell.verdict for cell in cells)
    return [tally[verdict] for verdict in VERDICTS]


def _summary(results: Results) -> Section:
    by_paper: dict[str, list[Sheet]] = {}
    for entry, sheet in results:
        by_paper.setdefault(entry.paper.authors, []).append(sheet)
    if len(by_paper) > 1:
        by_paper["All"] = [sheet for _, sheet in results]
    rows = [[name, *_counts(sheets)] for name, sheets in by_paper.items()]
    return Section("Verdicts on the printed cells", [Table(["", *VERDICTS], rows, note=RULE)])
