"""Tables as CSV that is safe to open in a spreadsheet."""

import csv
import math
from collections.abc import Iterable, Mapping
from typing import Any, TextIO

# A spreadsheet evaluates a cell that starts with one of these, in ASCII or in full width.
_FORMULA_STARTS = tuple("=+-@＝＋－＠")


def write_csv(rows: Iterable[Mapping[str, Any]], stream: TextIO) -> None:
    """Write `rows` under a header that holds every key. Open a file with `newline=""`.

    Numbers keep all their digits; None and NaN are empty cells. Text that a spreadsheet would
    take for a formula gets a leading apostrophe.
    """
    rows = list(rows)
    columns = list(dict.fromkeys(key for row in rows for key in row))
    # Text is always quoted, so a program that splits on semicolons or tabs keeps it in one cell.
    writer = csv.writer(stream, quoting=csv.QUOTE_NONNUMERIC)
    writer.writerow(map(_cell, columns))
    writer.writerows([_cell(row.get(column)) for column in columns] for row in rows)


def _cell(value: Any) -> Any:
    if hasattr(value, "tolist"):
        value = value.tolist()
    if value is None or (isinstance(value, float) and math.isnan(value)):
        return None
    if isinstance(value, int | float):
        return value
    text = str(value)
    risky = text.startswith(("\t", "\r", "\n")) or text.lstrip().startswith(_FORMULA_STARTS)
    return f"'{text}" if risky else text
