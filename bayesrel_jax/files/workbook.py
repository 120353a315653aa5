"""An xlsx workbook into a grid: the right sheet, its stored values, and no zip bomb."""

import io
import itertools
import re
import warnings
import zipfile
from typing import Any

from bayesrel_jax.files import limits
from bayesrel_jax.files.account import Account
from bayesrel_jax.files.cells import Grid
from bayesrel_jax.files.header import SEARCHED_ROWS, likeness
from bayesrel_jax.files.objects import cells_of
from bayesrel_jax.files.options import Options, flag, quote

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
            if has_formulas:
                written = openpyxl.load_workbook(io.BytesIO(data), True, keep_links=False)
                _mark_uncalculated(rows, _rows(written[sheet.title]))
    except _Refusal as refusal:
        raise ValueError(str(refusal)) from None
    except Exception as error:
        reason = quote(str(error))
        raise ValueError(f"this is not an xlsx workbook, or it is damaged: {reason}") from None
    return _grid(rows)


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
        # A formula whose result is empty text has the type "str" and no value.
        values = ["" if c.value is None and c.data_type == "str" else c.value for c in row]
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


def _mark_uncalculated(rows: list[list[Any]], written: list[list[Any]]) -> None:
    """Fill in the formulas that were never calculated, which would otherwise pass for blanks."""
    rows += [[] for _ in range(len(written) - len(rows))]
    for values, formulas in zip(rows, written, strict=False):
        values += [None] * (len(formulas) - len(values))
        for at, formula in enumerate(formulas):
            if values[at] is None and formula is not None:
                values[at] = UNCALCULATED


def _grid(rows: list[list[Any]]) -> Grid:
    return Grid.of([cells_of(column) for column in itertools.zip_longest(*rows)])
