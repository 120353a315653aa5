"""Dates and times of day, as seconds since 1970. The order of day and month is never guessed."""

import functools
import re
from typing import NamedTuple

import numpy as np

from bayesrel_jax.files.cells import Cells, Vector, whole_numbers
from bayesrel_jax.files.options import flag

DAY = 86_400.0
_MONTHS = [
    "january",
    "february",
    "march",
    "april",
    "may",
    "june",
    "july",
    "august",
    "september",
    "october",
    "november",
    "december",
]
_CLOCK = (
    r"(?:(?:t|,? )(?P<hour>99?):(?P<minute>99)(?::(?P<second>99)(?:[.,](?P<part>9{1,9}))?)?"
    r" ?(?P<half>[ap]m)? ?(?P<zone>z|utc|(?P<sign>[-+])(?P<east>99)(?::?(?P<rest>99))?)?)?"
)
_FORMS = [
    re.compile(form + _CLOCK)
    for form in (
        r"(?P<y>9999)(?P<mark>[-/.])(?P<m>99?)(?P=mark)(?P<d>99?)",
        r"(?P<a>99?)(?P<mark>[-/.])(?P<b>99?)(?P=mark)(?P<c>9999|99)",
        r"(?P<d>99?)[-. ]{0,2}(?P<name>[a-z]{3,9})[-., ]{0,2}(?P<y>9999|99)",
        r"(?P<name>[a-z]{3,9})[-. ]{1,2}(?P<d>99?)[-, ]{1,2}(?P<y>9999)",
    )
]


class Dates(NamedTuple):
    """A column's dates, with NaN where there is none, and the reasons for some of those."""

    seconds: Vector  # as the clock on the wall showed
    offsets: Vector  # seconds east of UTC, or NaN where the cell gives no zone
    doubts: list[tuple[Vector, str]]
    order: str | None  # of dates such as 03/04/2024, if there are any


def month_number(name: str) -> int:
    """The month whose English name starts so, in lower case; 0 if none does."""
    return next((at for at, month in enumerate(_MONTHS, 1) if month.startswith(name)), 0)


@functools.lru_cache(maxsize=4096)
def _match(shape: str) -> re.Match[str] | None:
    found = next(filter(None, (form.fullmatch(shape.lower()) for form in _FORMS)), None)
    return None if found and not month_number(found.groupdict().get("name", "may")) else found


def is_date(text: str) -> bool:
    """Whether `text` has the form of a date."""
    return len(text) <= 64 and _match(re.sub("[0-9]", "9", text)) is not None


def _midnight(year: Vector, month: Vector, day: Vector) -> Vector:
    # Two-digit years follow POSIX: 69 to 99 are in the 1900s.
    year = np.where(year < 69, year + 2000, np.where(year < 100, year + 1900, year))
    months = ((year - 1970) * 12 + month - 1).astype("datetime64[M]")
    starts = months, months + np.timedelta64(1, "M")
    first, following = (start.astype("datetime64[D]").astype(np.int64) for start in starts)
    real = (month >= 1) & (month <= 12) & (day >= 1) & (day <= following - first)
    return np.where(real, (first + day - 1) * DAY, np.nan)


def _time_of_day(match: re.Match[str], field: dict[str, Vector]) -> Vector | float:
    if not match["hour"]:
        return 0.0
    hour, minute, second = field["hour"], field["minute"], field.get("second", 0)
    real = (hour <= (12 if match["half"] else 23)) & (minute < 60) & (second < 60)
    if match["half"]:
        hour = hour % 12 + 12 * (match["half"] == "pm")
    part = field["part"] / 10 ** len(match["part"]) if match["part"] else 0.0
    return np.where(real, hour * 3600 + minute * 60 + second + part, np.nan)


def parse_dates(cells: Cells, order: str | None = None) -> Dates:
    """Read a column under one order of day and month: `order`, or the only one that fits."""
    seconds, offsets = np.full(len(cells), np.nan), np.full(len(cells), np.nan)
    loose_rows = []
    loose: dict[str, list[Vector]] = {"dmy": [], "mdy": [], "ymd": []}
    for shape, rows, matrix in cells.shapes():
        if not (match := _match(shape)):
            continue
        field = {
            name: whole_numbers(matrix[:, slice(*match.span(name))]).astype(np.int64)
            for name, text in match.groupdict().items()
            if text and text[0] == "9"
        }
        clock = _time_of_day(match, field)
        if match["zone"]:
            east = field.get("east", 0) * 3600 + field.get("rest", 0) * 60
            offsets[rows] = -east if match["sign"] == "-" else east
        if "a" in field:
            loose_rows.append(rows)
            for name, found in loose.items():
                parts = dict(zip(name, (field["a"], field["b"], field["c"]), strict=True))
                found.append(_midnight(parts["y"], parts["m"], parts["d"]) + clock)
        else:
            month = field["m"] if "m" in field else np.full(len(rows), month_number(match["name"]))
            seconds[rows] = _midnight(field["y"], month, field["d"]) + clock
    if not loose_rows:
        return Dates(seconds, offsets, [], None)
    rows = np.concatenate(loose_rows)
    readings = {name: np.concatenate(found) for name, found in loose.items()}
    fitting = {name: int(np.isfinite(found).sum()) for name, found in readings.items()}
    # An order stays in the running unless another explains more of the dates.
    rivals = [order] if order else [n for n in fitting if fitting[n] == max(fitting.values())]
    seconds[rows] = chosen = readings[rivals[0]]
    differs = np.zeros(len(rows), bool)
    for rival in rivals[1:]:
        differs |= np.nan_to_num(readings[rival]) != np.nan_to_num(chosen)
    seconds[rows[differs]] = np.nan
    why = "is an ambiguous date: give " + " or ".join(flag("date_order", n) for n in rivals)
    return Dates(seconds, offsets, [(rows[differs], why)], rivals[0] if len(rivals) == 1 else None)
