"""Where the table is in a grid: its header, its data rows, and the rows around them."""

import re
from typing import NamedTuple

import numpy as np

from bayesrel_jax.files import vocabulary as words
from bayesrel_jax.files.account import Account
from bayesrel_jax.files.calendar_labels import periods_of
from bayesrel_jax.files.cells import Cells, Grid, Vector
from bayesrel_jax.files.dates import is_date
from bayesrel_jax.files.numbers import is_number
from bayesrel_jax.files.options import Options, flag, quote

SEARCHED_ROWS = 100  # the header is among this many rows with text
_FOOT_ROWS = 10  # and totals or footnotes among this many at the end
_SPOILED_VALUE = re.compile(
    r"[-+]?inf(inity)?|=.*|((about|approx|ca|circa|over|under)\W*|\W*|[ol]\W?)\d\S*( \S+)?", re.I
)
_ENDING = re.compile(
    r"\b(ended|terminated|stopped|truncated|end of \w+|test end)\b\D{0,20}\d", re.I
)


class Body(NamedTuple):
    """A table's column names ("" for none), the positions of its data rows, and its units row.

    With `row_names`, the first column only names or numbers the rows.
    """

    names: list[str]
    rows: Vector
    units: list[str] | None = None
    row_names: bool = False


def is_value(text: str) -> bool:
    """Whether `text` is a number, perhaps with a suspension's plus sign, or a date."""
    return is_number(text.removesuffix("+").removesuffix(" ")) or is_date(text)


def is_index(texts: list[str], *firsts: int) -> bool:
    """Whether a column's first cells number the rows, from one of `firsts` or from 0 or 1."""
    top = texts[:SEARCHED_ROWS]
    return any(top == [str(k + first) for k in range(len(top))] for first in firsts or (0, 1))


def _is_comment(row: list[str]) -> bool:
    return row[0].startswith(("#", "```")) and not words.SPREADSHEET_ERROR.fullmatch(row[0])


def _filled_rows(grid: Grid, skip: int) -> tuple[Vector, Vector]:
    """The rows that hold anything, and those that do not."""
    rows = blank = np.arange(min(skip, grid.height), grid.height, dtype=np.int32)
    for index in range(grid.width):
        blank = blank[grid.column(index, blank).blank]
    return (np.delete(rows, blank - skip) if blank.size else rows), blank


def _known_names(row: list[str], options: Options) -> int:
    """How many of a row's cells are column names, or 0 if none of them names a time."""
    given = {
        words.fold(str(name))
        for name in (options.time_column, options.lower_column, options.upper_column)
        if name is not None and not str(name).isdigit()
    }
    roles = ["time" if words.fold(c) in given else words.role_of(c) for c in row if c]
    if not words.TIME_ROLES.intersection(roles):
        return 0
    known = len(list(filter(None, roles)))
    # "Date, 2024-05-01" is a line about the table, not its header.
    return known if known > sum(map(is_value, row)) else 0


def _is_data(row: list[str]) -> bool:
    numbered = re.fullmatch(r"#( ?\d+|\w+)", row[0])  # a system, as in "#1" or "#A"
    return any(map(is_value, row)) and (bool(numbered) or not _is_comment(row))


def _is_units(row: list[str], names: list[str]) -> bool:
    cells = [cell.strip("()[] ").lower() for cell in row]
    timed = [c for c, n in zip(cells, names, strict=True) if words.role_of(n) in words.TIME_ROLES]
    if any(map(is_value, row)):
        return False
    dashes = len(row) > 1 and all(re.fullmatch(r":?[-=]*:?", cell) for cell in cells)
    return dashes or any(cell in words.UNITS for cell in timed)


def _heads_chart(row: list[str], below: list[list[str]]) -> bool:
    """Whether a row that holds values is a header all the same: names, and then periods in turn."""
    valued = [at for at, cell in enumerate(row) if is_value(cell)]
    if len(valued) < 2 or len(below) < 2:
        return False
    periods = periods_of([row[at] for at in valued])
    names = [
        cell for cell, under in zip(row[: valued[0]], below[0], strict=False) if is_number(under)
    ]
    named = any(name[:1].isalpha() and words.fold(name) not in words.MISSING for name in names)
    return (
        named
        and periods is not None
        and periods.in_turn
        and not any(map(_SPOILED_VALUE.fullmatch, names))
    )


def _find_header(head: list[list[str]], options: Options) -> int | None:
    """The position of the header among the first rows, or None if the table has none."""
    first = next((at for at, row in enumerate(head) if _is_data(row)), len(head))
    headed = any(_known_names(row, options) > 1 for row in head[:first])
    if first < len(head) and not headed and _heads_chart(head[first], head[first + 1 :]):
        return first
    best, most = None, 0
    for at, row in enumerate(head):
        known = _known_names(row, options)
        if best is not None and not known and _is_data(row):
            if most > 1 or is_value(next(filter(None, row))):
                break
        elif known and known >= most and not (best == at - 1 and _is_units(row, head[at - 1])):
            best, most = at, known
    if best is not None and (best >= first - 1 or most > 1 or len(head[best]) == 1):
        return best
    for at in reversed(range(first)):
        if not _is_comment(head[at]) and not (at - 1 == best and _is_units(head[at], head[at - 1])):
            return at
    return best


def likeness(grid: Grid, options: Options) -> int:
    """How like a table a sheet is: 0 empty, 1 text, 2 some values, 3 a table of times."""
    head = grid.texts(_filled_rows(grid, options.skip_rows)[0][:SEARCHED_ROWS])
    if not any(map(_is_data, head)):
        return int(bool(head))
    bare = sum(is_value("".join(row)) for row in head) > len(head) / 2
    return 3 if bare or any(_known_names(row, options) for row in head) else 2


def find_body(grid: Grid, options: Options, account: Account) -> Body:
    """Tell the data from what surrounds it, and record each row that is left out."""
    rows, blank = _filled_rows(grid, options.skip_rows)
    account.skip(range(1, min(options.skip_rows, grid.height) + 1), "as asked")
    if not rows.size:
        raise ValueError("there are no data")
    if grid.names is not None:
        return _frame_body(grid, grid.names, rows, blank, account)
    account.skip(blank[blank < rows[-1]] + 1, "blank")
    head = grid.texts(rows[:SEARCHED_ROWS])
    at = _find_header(head, options)
    names = [""] * grid.width if at is None else head[at]
    begin = 0 if at is None else at + 1
    for number, row in zip(rows[:begin] + 1, head, strict=False):
        _refuse_lost_data(int(number), row, head[begin:])
        ending = any(map(is_number, row)) and re.search(r"\b(end|termin|stop)", row[0], re.I)
        if (ending or _ENDING.search(" ".join(row))) and options.end is None:
            account.warnings.append(
                f"row {number} is not read; if it is the end of observation, give {flag('end')}"
            )
    account.skip(rows[: max(begin - 1, 0)] + 1, "above the header")
    units = None
    if 0 < begin < len(head) and _is_units(head[begin], names):
        units = head[begin]
        account.skip(rows[begin : begin + 1] + 1, "units")
        begin += 1
    rows = _without_asides(grid, names, rows[begin:], account)
    if not rows.size:
        raise ValueError("there are no rows of data under the header")
    return Body(names, rows, units)


def _frame_body(
    grid: Grid, names: list[str], rows: Vector, blank: Vector, account: Account
) -> Body:
    if all(name in (str(at), f"column_{at}", f"column_{at + 1}") for at, name in enumerate(names)):
        names = [""] * len(names)  # what pandas and Polars call columns that have no name
    valued = list(filter(is_value, names))
    chart = bool(valued) and _heads_chart(names, grid.texts(rows[:2]))
    if valued and not chart and not words.TIME_ROLES.intersection(map(words.role_of, names)):
        raise ValueError(
            f"a column is named {quote(valued[0])}, which looks like data: was a file with no "
            "header loaded as if it had one?"
        )
    if grid.width == 1:  # its empty rows are missing values
        rows = np.sort(np.concatenate([rows, blank]))
    else:
        account.skip(blank + 1, "blank", warn=True)
    return Body(names, _without_asides(grid, names, rows, account))


def _refuse_lost_data(number: int, row: list[str], below: list[list[str]]) -> None:
    """Refuse to take for a title or a header what may be a row of data, sound or spoiled."""
    sample = next(filter(_is_data, below), None)
    if sample is None or _is_comment(row):
        return
    cells = [cell for cell, model in zip(row, sample, strict=True) if is_value(model)]

    def spoiled(cell: str) -> bool:
        missing = bool(cell) and words.fold(cell) in words.MISSING
        error = words.SPREADSHEET_ERROR.fullmatch(cell)
        return missing or is_value(cell) or bool(error or _SPOILED_VALUE.fullmatch(cell))

    alike = [cell for cell, model in zip(row, sample, strict=True) if not is_value(model) and model]
    labelled = any(alike) and not is_value(row[0]) and words.fold(row[0]) not in words.STATUSES
    labelled &= not any(row[0] == other[0] for other in below)
    statuses = {words.fold(cell) for other in below for cell in other} & words.STATUSES.keys()
    has_status = any(words.fold(cell) in statuses for cell in alike) and not any(
        words.role_of(cell) in words.TIME_ROLES for cell in row
    )
    if (all(map(spoiled, cells)) and not labelled and all(alike)) or (
        has_status and (len(alike[0]) == 1 or any(map(spoiled, cells)) or not any(cells))
    ):
        raise ValueError(
            f"row {number}: {quote(', '.join(filter(None, row)))} is neither a header nor sound "
            f"data: correct it, or leave it out with {flag('skip_rows', number)}"
        )


def _labels_summary(grid: Grid, rows: Vector, index: int, cell: str) -> bool:
    """Whether a cell labels a row of totals. "Max" or "Average" on several rows names a group."""
    word = words.fold(cell)
    if not words.SUMMARY.fullmatch(word):
        return False
    return "total" in word or (grid.column(index, rows).word() == Cells.of([cell]).word()).sum() < 2


def _without_asides(grid: Grid, names: list[str], rows: Vector, account: Account) -> Vector:
    """`rows` without comments, totals and footnotes."""
    lead = next((at for at, name in enumerate(names) if name), 0)
    cells = grid.column(lead, rows)
    suspect = cells.byte() == ord("#")
    marked = np.flatnonzero(suspect)
    lettered = np.flatnonzero(cells.byte(4) >= ord("A"))
    opening = (cells[lettered].word() & 0xFFFFFFFFFF) | 0x2020202020  # five letters, in lower case
    for word in (b"total", b"subto", b"sub-t", b"grand"):
        suspect[lettered[opening == int.from_bytes(word, "little")]] = True
    if np.count_nonzero(suspect) > SEARCHED_ROWS:  # names such as "#12", whose rows hold a value
        for index in set(range(grid.width)) - {lead}:
            digit = grid.column(index, rows[marked]).byte() & 0xF0 == 0x30
            suspect[marked[digit]] = False
    suspect[-_FOOT_ROWS:] = suspect[:1] = True
    suspects = np.flatnonzero(suspect)
    asides: dict[str, list[int]] = {"comment": [], "totals": [], "footnote": []}
    gaps = np.flatnonzero(np.diff(rows[-_FOOT_ROWS:]) > 1) + max(len(rows) - _FOOT_ROWS, 0)
    foot = gaps[-1] + 1 if gaps.size else len(rows)  # the rows after the last blank one
    texts = grid.texts(rows[suspects])
    for at, row in zip(suspects.tolist(), texts, strict=True):
        filled = [cell for cell in row if cell]
        folded = [words.fold(cell) for cell in filled]
        named_mode = any(c and words.role_of(n) == "cause" for c, n in zip(row, names, strict=True))
        if _is_comment(row) and not (_is_data(row) and len(filled) > 1):
            asides["comment"].append(at)
        elif any(word in words.STATUSES for word in folded) or named_mode:
            continue
        elif any(_labels_summary(grid, rows, index, cell) for index, cell in enumerate(row)):
            if len(filled) > 1 or at == len(rows) - 1:  # a label alone may head the next row
                asides["totals"].append(at)
        elif at >= foot and len(filled) == 1 and len(re.findall(r"[^\W\d]{3,}", filled[0])) > 1:
            asides["footnote"].append(at)
    for reason, found in asides.items():
        account.skip(rows[found] + 1, reason, warn=reason != "comment")
    left_out = [at for found in asides.values() for at in found]
    return np.delete(rows, left_out) if left_out else rows
