"""Python values into cells: those of a workbook, and of a pandas or Polars frame."""

import datetime
import decimal
import math
import numbers
import re
from collections.abc import Sequence
from typing import Any

import numpy as np

from bayesrel_jax.files import limits
from bayesrel_jax.files.account import Account
from bayesrel_jax.files.cells import Cells, Grid, Vector, factorize


def cells_of(values: Sequence[Any]) -> Cells:
    """A column of Python values. Numbers stay numbers; dates and durations become ISO text."""
    items = [_plain(value) for value in values]
    typed = np.array([item if isinstance(item, float) else math.nan for item in items])
    return Cells.of([item if isinstance(item, str) else "" for item in items], typed)


def _plain(value: Any) -> str | float:
    if isinstance(value, str | float):
        return value
    if value is None or type(value).__name__ in ("NAType", "NaTType"):
        return ""
    if isinstance(value, bool | np.bool_):
        return "true" if value else "false"
    if isinstance(value, np.timedelta64 | np.datetime64):  # the first is also an integer
        return _plain(value.astype(f"{value.dtype.kind}8[us]").item())
    if isinstance(value, datetime.timedelta):
        minutes, microseconds = divmod(value // datetime.timedelta(microseconds=1), 60_000_000)
        return f"{minutes // 60}:{minutes % 60:02}:{microseconds / 1e6:09.6f}"
    if isinstance(value, datetime.date | datetime.time):
        return value.isoformat()
    exact = isinstance(value, decimal.Decimal) and value.is_finite()
    if (exact or isinstance(value, numbers.Integral)) and abs(int(value)) >= 2**53:
        return str(value)  # a long serial number, which a float would round
    return float(value) if isinstance(value, numbers.Real | decimal.Decimal) else str(value)


def is_frame(source: Any) -> bool:
    """Whether `source` is a frame or a series, judged without importing its library."""
    return hasattr(source, "to_numpy") or hasattr(source, "collect_schema")


def frame_grid(frame: Any, account: Account) -> Grid:
    """The grid of a pandas or Polars frame or series. A named pandas index counts as columns."""
    if hasattr(type(frame), "collect"):
        frame = frame.collect()
    if hasattr(type(frame), "to_frame"):
        frame = frame.to_frame()
    limits.check(len(frame), limits.ROWS, "rows")
    limits.check(len(frame.columns), limits.COLUMNS, "columns")
    names = list(frame.columns)
    if hasattr(frame, "iloc"):
        series = [frame.iloc[:, at] for at in range(len(names))]
        levels = [name for name in frame.index.names if name is not None and name not in names]
        series += [frame.index.get_level_values(name) for name in levels]
        names += levels
        if None in frame.index.names and frame.index.dtype.kind not in "iu":
            account.warnings.append("did not read the frame's index, which has no name")
    else:
        series = [frame[name] for name in names]
    made: dict[int, Cells] = {}

    def column(index: int, rows: Any) -> Cells:
        if index not in made:
            made[index] = _series_cells(series[index])
        return made[index][rows]

    labels = [str(name[-1] if isinstance(name, tuple) else name).strip() for name in names]
    return Grid(len(frame), len(names), column, labels)


def _faithful_array(series: Any) -> Vector:
    """A series as an array, of Python objects wherever NumPy's own types would change a value."""
    dtype = str(series.dtype).lower()
    # Polars would give a zone's times in UTC and drop the zone, and NumPy has no 128-bit integers.
    if not getattr(series.dtype, "time_zone", None) and not re.match(
        r"u?int128|struct|array", dtype
    ):
        array = np.asarray(series.to_numpy())
        # Integers turn into floats beside a missing value.
        converted = array.dtype.kind == "f" and not re.match("float|double", dtype)
        if not (converted and (np.abs(array) >= 2**53).any()):
            return array
    return np.fromiter(series.to_list(), object, len(series))


def _series_cells(series: Any) -> Cells:
    array = _faithful_array(series)
    kind = array.dtype.kind
    if kind == "f" or (kind in "iu" and np.abs(array.astype(float)).max(initial=0) < 2**53):
        return Cells.of_numbers(array.astype(np.float64))
    if kind in "mM":
        array = array.astype(f"{kind}8[us]")
    if kind in "mMbiu":
        codes, first = factorize([array.astype(np.int64).view(np.uint64)])
        return cells_of(array[first].tolist())[codes]
    items = array.tolist()
    if set(map(type, items)) <= {str, type(None)}:  # convert each distinct label only once
        index = {item: at for at, item in enumerate(dict.fromkeys(items))}
        return cells_of(list(index))[np.fromiter(map(index.get, items), np.intp, len(items))]
    return cells_of(items)
