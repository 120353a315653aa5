"""Labels of periods, such as "2025-02", "Feb-25", "2025 Q1" or "week 7", as numbers in turn."""

import re
from typing import NamedTuple

import numpy as np

from bayesrel_jax.files import vocabulary as words
from bayesrel_jax.files.cells import Cells, Vector
from bayesrel_jax.files.dates import DAY, is_date, month_number, parse_dates

_MONTHS = [
    re.compile(form)
    for form in (
        r"(?P<year>\d{4})[-/. ]?m?(?P<month>\d\d?)",
        r"(?P<month>\d\d?)[-/.](?P<year>\d{4})",
        r"(?P<name>[a-z]{3,9})\.?(?:[-/ ']{0,2}(?P<year>\d{4}|\d\d))?",
        r"(?P<year>\d{4})[-/ ](?P<name>[a-z]{3,9})",
    )
]
_QUARTER = re.compile(r"(\d{4})[- ]?q([1-4])|q([1-4])[-/ ]?(\d{4})")
_NUMBERED = re.compile(r"(|[mpqwxy]|mo|wk|day|week|month|quarter|year|period)[ _]?(\d{1,4})")


class Periods(NamedTuple):
    """Labels, and for each a number that rises by 1 from one period to the next."""

    labels: list[str]
    numbers: Vector
    unit: str | None
    dated: bool  # on the calendar, and not merely numbered
    yearless: bool = False

    @property
    def in_turn(self) -> bool:
        """Whether each label is of the period after the last."""
        steps = np.diff(self.numbers)
        return bool(((steps % 12 if self.yearless else steps) == 1).all())


def periods_of(labels: list[str]) -> Periods | None:
    """The periods that `labels` name, or None unless all name periods in one way."""
    if not labels:
        return None
    return _dates(labels) or _months(labels) or _quarters(labels) or _numbered(labels)


def _dates(labels: list[str]) -> Periods | None:
    """Dates that stand for their months, or that lie an even number of days apart."""
    if not all(map(is_date, labels)):
        return None
    readings = [parse_dates(Cells.of(labels), order).seconds for order in ("dmy", "mdy")]
    readings = [seconds // DAY for seconds in readings if np.isfinite(seconds).all()]
    for days in readings:
        months = days.astype("datetime64[D]").astype("datetime64[M]").astype(float)
        if (np.diff(np.unique(months)) == 1).all() and len(set(months)) == len(set(days)):
            return Periods(labels, months, "months", dated=True)
    for days in readings:
        step = np.diff(np.unique(days)).min(initial=np.inf)
        if step in (1, 7) and not ((days - days.min()) % step).any():
            return Periods(labels, (days - days.min()) / step, {1: "days", 7: "weeks"}[step], True)
    return None


def _months(labels: list[str]) -> Periods | None:
    numbers, years = [], set()
    for label in labels:
        match = next(filter(None, (form.fullmatch(label.lower()) for form in _MONTHS)), None)
        if match is None:
            return None
        parts = match.groupdict()
        month = month_number(parts["name"]) if "name" in parts else int(parts["month"])
        if not 1 <= month <= 12:
            return None
        years.add(bool(parts["year"]))
        numbers.append(12 * (int(parts["year"] or 0) % 100) + month)
    if len(years) > 1:
        return None
    return Periods(labels, np.array(numbers, float), "months", True, yearless=not years.pop())


def _quarters(labels: list[str]) -> Periods | None:
    found = [match for label in labels if (match := _QUARTER.fullmatch(label.lower()))]
    if len(found) < len(labels):
        return None
    numbers = [4 * int(match[1] or match[4]) + int(match[2] or match[3]) for match in found]
    return Periods(labels, np.array(numbers, float), "quarters", dated=True)


def _numbered(labels: list[str]) -> Periods | None:
    found = [match for label in labels if (match := _NUMBERED.fullmatch(label.lower()))]
    if len(found) < len(labels) or len({match[1] for match in found}) > 1:
        return None
    numbers = np.array([match[2] for match in found], float)
    return Periods(labels, numbers, words.UNITS.get(found[0][1]), dated=False)
