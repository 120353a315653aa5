"""An xlsx workbook into a grid: the right sheet, its stored values, and no zip bomb."""

import datetime
import functools
import io
import itertools
import re
import warnings
import zipfile
from typing import Any

from bayesrel_jax.files import limits
from bayesrel_jax.files.account import Account
from bayesrel_jax.files.cells import Grid, Marks
from bayesrel_jax.files.header import SEARCHED_ROWS, likeness
from bayesrel_jax.files.objects import cells_of
from bayesrel_jax.files.options import Options, flag, quote
from bayesrel_jax.files.sheet_xml import sheet_facts

UNCALCULATED = "=(formula with no stored value)"


class _Refusal(ValueError):
    """A message of ours, as against whatever a damaged file makes the parser raise."""


def workbook_grid(data: bytes, options: Options, account: Account) -> Grid:
    """The cells of the sheet that `options` names, or of the only one that holds a table."""
    import openpyxl

    account.format = "xlsx"
    try:
        with warnings.catch_warnings():
            warnings.simplefilter("ignore")  # of styles and extensions, which are not read
            has_formulas = _inspect(data)
            book = openpyxl.load_workbook(io.BytesIO(data), True, data_only=True, keep_links=False)
            sheet = _choose(book.worksheets, options)
            account.sheet = sheet.title
            rows = _rows(sheet)
            with zipfile.ZipFile(io.BytesIO(data)) as archive:
                facts = sheet_facts(archive, sheet.title)
            marks = Marks(copied={}, covered={}, cautions={})
            if has_formulas:
                written = openpyxl.load_workbook(io.BytesIO(data), True, keep_links=False)
                formulas = _rows(written[sheet.title])
                _mark_uncalculated(rows, formulas)
                _mark_placeholders(rows, formulas, marks, unsettled=facts.unsettled)
            _unmerge(rows, facts.merged, marks)
    except _Refusal as refusal:
        raise ValueError(str(refusal)) from None
    except Exception as error:
        reason = quote(str(error))
        raise ValueError(f"this is not an xlsx workbook, or it is damaged: {reason}") from None
    if facts.hidden_rows:
        account.warnings.append(f"read the sheet's hidden rows too ({facts.hidden_rows:,} of them)")
    return _grid(rows)._replace(marks=marks)


def _limit(amount: int, limit: int, what: str) -> None:
    if amount > limit:
        raise _Refusal(f"the workbook is too large: the limit is {limit:,} {what}")


def _inspect(data: bytes) -> bool:
    """Refuse an archive that unpacks to too much, and say whether it holds any formula."""
    with zipfile.ZipFile(io.BytesIO(data)) as archive:
        parts = archive.infolist()
        unpacked = sum(part.file_size for part in parts)  # zipfile reads no more than is declared
        _limit(unpacked, limits.UNPACKED_BYTES, "bytes unpacked")
        for part in parts:
            allowed = max(limits.PACKING_RATIO * part.compress_size, 2**22)
            _limit(part.file_size, allowed, "bytes unpacked from a part so small")
        allowed = max(limits.PACKING_RATIO * len(data), 2**23)
        _limit(unpacked, allowed, "bytes unpacked from a file so small")
        formulas = False
        for part in parts:
            with archive.open(part) as stream:
                tail = b""
                while block := stream.read(2**20):
                    block = tail + block
                    if b"<!ENTITY" in block and part.filename.endswith((".xml", ".rels")):
                        raise _Refusal("the workbook declares XML entities, as no spreadsheet does")
                    formulas = formulas or bool(re.search(rb"[<:]f[ >/]", block))
                    tail = block[-8:]
    return formulas


def _choose(sheets: list[Any], options: Options) -> Any:
    titles = ", ".join(quote(sheet.title) for sheet in sheets[:20])
    if options.sheet is not None:
        wanted = str(options.sheet).strip().casefold()
        named = [sheet for sheet in sheets if sheet.title.strip().casefold() == wanted]
        named += [sheet for at, sheet in enumerate(sheets, 1) if str(at) == wanted]
        if not named:
            raise _Refusal(f"{flag('sheet', options.sheet)} is none of the sheets: {titles}")
        return named[0]
    shown = [sheet for sheet in sheets if sheet.sheet_state == "visible"] or sheets
    if len(shown) == 1:
        return shown[0]
    scores = [likeness(_grid(_rows(sheet, SEARCHED_ROWS)), options) for sheet in shown]
    best = [sheet for sheet, score in zip(shown, scores, strict=True) if score == max(scores)]
    if len(best) > 1:
        titles = ", ".join(quote(sheet.title) for sheet in best[:20])
        raise _Refusal(f"the data may be on any of the sheets {titles}: give {flag('sheet')}")
    return best[0]


def _rows(sheet: Any, most: int | None = None) -> list[list[Any]]:
    sheet.reset_dimensions()  # writers often store wrong ones, which would cut the table short
    rows, cells = [], 0
    for row in itertools.islice(sheet.iter_rows(), most):
        values = [_value(cell, sheet.parent.epoch) for cell in row]
        cells += len(values)
        while values and values[-1] is None:
            values.pop()
        rows.append(values)
        _limit(len(rows), limits.SHEET_ROWS, "rows")
        _limit(len(values), limits.COLUMNS, "columns")
        _limit(cells, limits.SHEET_CELLS, "cells")
    while rows and not rows[-1]:
        rows.pop()
    _limit(len(rows) * max(map(len, rows), default=0), limits.SHEET_CELLS, "cells")
    return rows


def _value(cell: Any, epoch: datetime.datetime) -> Any:
    value = cell.value
    if value is None:  # a formula whose result is empty text has the type "str"
        return "" if cell.data_type == "str" else None
    if isinstance(value, datetime.datetime) and _shows_no_date(cell.number_format):
        return _duration(value, epoch)
    return value


@functools.lru_cache(maxsize=256)
def _shows_no_date(number_format: str) -> bool:
    """Whether a format is like "h:mm", in which a date stands for a day or more of duration."""
    codes = re.sub(r'"[^"]*"|\\.|\[[^\]]*\]', "", number_format).lower()
    return bool(re.search("[hs]", codes)) and not re.search("[dy]|am/pm", codes)


def _duration(value: datetime.datetime, epoch: datetime.datetime) -> datetime.timedelta | str:
    span = value - epoch
    if epoch.year != 1899 or span.days > 60:
        return span
    # Excel's calendar has a 29 February 1900, so openpyxl puts earlier days one later. Days 59 and
    # 60 then fall together.
    return (
        "(59 or 60 days: format it as [h]:mm)" if span.days == 60 else span - datetime.timedelta(1)
    )


def _mark_uncalculated(rows: list[list[Any]], written: list[list[Any]]) -> None:
    """Fill in the formulas that were never calculated, which would otherwise pass for blanks."""
    rows += [[] for _ in range(len(written) - len(rows))]
    for values, formulas in zip(rows, written, strict=False):
        values += [None] * (len(formulas) - len(values))
        for at, formula in enumerate(formulas):
            if values[at] is None and formula is not None:
                values[at] = UNCALCULATED


def _mark_placeholders(
    rows: list[list[Any]], written: list[list[Any]], marks: Marks, *, unsettled: bool
) -> None:
    """Find the zeros that a program stored for formulas which it could not calculate."""
    results: dict[int, list[int]] = {}
    for row, formulas in enumerate(written):
        for at, formula in enumerate(formulas):
            if formula != rows[row][at] and rows[row][at] != UNCALCULATED:
                results.setdefault(at, []).append(row)
    nothing = (0, "", datetime.time(0), datetime.timedelta(0))
    advice = "open the workbook, recalculate it and save it"
    for at, found in results.items():
        zeros = [row for row in found if rows[row][at] in nothing]
        if unsettled and len(zeros) == len(found):
            for row in zeros:
                rows[row][at] = UNCALCULATED
        elif unsettled and any(rows[row][at] != "" for row in zeros):
            marks.cautions[at] = f"has formulas whose 0 may never have been calculated: {advice}"
        elif all(rows[row][at] == 0 for row in found):
            marks.cautions[at] = f"has formulas that all give 0; if they should not, {advice}"


def _unmerge(rows: list[list[Any]], merged: list[str], marks: Marks) -> None:
    """Repeat a merged cell's value in the rows below it, and mark the cells to its right."""
    from openpyxl.utils.cell import range_boundaries

    width, area, fills = max(map(len, rows), default=0), 0, []
    for span in merged:
        left, top, right, bottom = range_boundaries(span)
        lines, columns = range(top - 1, min(bottom, len(rows))), range(left - 1, min(right, width))
        area += len(lines) * len(columns)
        _limit(area, limits.SHEET_CELLS, "merged cells")
        if not (lines and columns) or len(rows[lines[0]]) < left:
            continue
        fills.append((lines[1:], columns[0], rows[lines[0]][columns[0]]))
        for row, at in itertools.product(lines, columns):
            if (row, at) != (lines[0], columns[0]) and at < len(rows[row]):
                rows[row][at] = None  # some programs keep a value that nobody can see
            if at != columns[0] and fills[-1][2] is not None:
                marks.covered.setdefault(at, []).append(row)
    # A row with nothing of its own only makes the row above it taller.
    own = [any(value is not None for value in row) for row in rows] if fills else []
    for below, at, value in fills:
        for row in below:
            if own[row] and value is not None:
                rows[row] += [None] * (at + 1 - len(rows[row]))
                rows[row][at] = value
                marks.copied.setdefault(at, []).append(row)


def _grid(rows: list[list[Any]]) -> Grid:
    return Grid.of([cells_of(column) for column in itertools.zip_longest(*rows)])
