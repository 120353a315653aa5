"""Numbers as people write them: either decimal mark, thousands marks, units and durations."""

import functools
import re
from typing import Any, NamedTuple

import numpy as np

from bayesrel_jax.files.cells import Cells, Vector, whole_numbers
from bayesrel_jax.files.options import flag
from bayesrel_jax.files.vocabulary import UNITS


def _pattern(decimal: str, thousands: str) -> re.Pattern[str]:
    whole = rf"9{{1,3}}(?P<mark>[{thousands} '])999(?:(?P=mark)999)*|9*"
    bare = r"\.(?![a-df-zA-DF-Z ])" if decimal == "." else "(?!)"  # "5." is a number; "5," is none
    number = rf"(?=[-+]?\.?9)[-+]?(?:{whole})(?:[{decimal}]9+|{bare})?(?:[eE][-+]?9+)?"
    return re.compile(rf"(?P<number>{number}) ?(?P<unit>[A-Za-z]*)")


_PATTERNS = {".": _pattern(".", ","), ",": _pattern(",", ".")}
_DURATION = re.compile(r"(9{1,9}):(99)(?::(99(?:\.9+)?))?")
_EXACT_DIGITS = 15  # such an integer and its power of ten are exact, so their ratio rounds once

_INTEGER_DIGITS = 19  # the most that fit 64 bits

# How a cell is written. EITHER_* is one mark and three digits: decimals, or thousands.
_NOTHING, _PLAIN, _POINT, _COMMA, _EITHER_POINT, _EITHER_COMMA, _CLOCK = range(7)


class Numbers(NamedTuple):
    """A column's numbers, with NaN where there is none, and the reasons for some of those."""

    values: Vector
    doubts: list[tuple[Vector, str]]
    unit: str | None
    decimal: str
    durations: bool


@functools.lru_cache(maxsize=4096)
def _readings(shape: str) -> dict[str, re.Match[str]]:
    """The decimal marks under which a shape is a number."""
    matches = {mark: pattern.fullmatch(shape) for mark, pattern in _PATTERNS.items()}
    units = {"", *UNITS}  # but "12 S" is a suspension, and not twelve seconds
    return {
        mark: match
        for mark, match in matches.items()
        if match and match["unit"].lower() in units and match["unit"] != "S"
    }


def is_number(text: str) -> bool:
    """Whether `text` is a number or a duration under some convention."""
    shape = re.sub("[0-9]", "9", text)
    return len(shape) <= 64 and bool(_readings(shape) or _DURATION.fullmatch(shape))


def _halves(value: Any) -> tuple[Any, Any]:
    """Veltkamp's split into two floats of 26 bits, whose products are exact."""
    spread = value * (2.0**27 + 1)
    high = spread - (spread - value)
    return high, value - high


def _divide(integers: Vector, scale: float) -> Vector:
    """64-bit integers over a power of ten up to 1e19, rounded once, as `float` would parse them."""
    high = integers.astype(np.float64)
    low = (integers - high.astype(np.uint64)).view(np.int64)
    quotient = high / scale
    (a, b), (c, d), product = _halves(quotient), _halves(scale), quotient * scale
    lost = ((a * c - product) + a * d + b * c) + b * d  # Dekker: what the product rounded away
    return quotient + ((high - product) - lost + low) / scale


def _evaluate(number: str, matrix: Vector, decimal: str) -> Vector:
    digits = [at for at, mark in enumerate(number) if mark == "9"]
    if len(digits) <= _INTEGER_DIGITS and "e" not in number.lower():
        integers = whole_numbers(matrix[:, digits])
        scale = float(10 ** number.partition(decimal)[2].count("9"))
        values = integers / scale if len(digits) <= _EXACT_DIGITS else _divide(integers, scale)
        return -values if number[0] == "-" else values
    kept = [at for at, mark in enumerate(number) if mark in "9eE+-" + decimal]
    text = np.ascontiguousarray(matrix[:, kept])
    if decimal in number:
        text[:, kept.index(number.index(decimal))] = ord(".")
    with np.errstate(over="ignore"):
        return text.view(f"S{len(kept)}")[:, 0].astype(np.float64)


def _hours(match: re.Match[str], matrix: Vector) -> Vector:
    hours, minutes, seconds = (
        _evaluate(match[part], matrix[:, slice(*match.span(part))], ".") if match[part] else 0.0
        for part in (1, 2, 3)
    )
    total = (hours * 3600 + minutes * 60 + seconds) / 3600
    return np.where((minutes < 60) & (seconds < 60), total, np.nan)


def parse_numbers(
    cells: Cells, decimal: str | None = None, delimiter: str | None = None, unit: str | None = None
) -> Numbers:
    """Read a column under one decimal mark: `decimal`, or the one that its cells show.

    `delimiter` is the file's, or "xlsx": where it is usual beside decimal commas, "1.234" is
    ambiguous. `unit` is the unit that the header states. Cells that state another are refused.
    """
    values = np.full(len(cells), np.nan) if cells.typed is None else cells.typed.copy()
    styles = np.zeros(len(cells), np.uint8)
    units: dict[str, list[Vector]] = {}
    grouping = False  # whether some cell has a thousands mark beyond doubt
    doubts = []
    for shape, rows, matrix in cells.shapes():
        readings = _readings(shape)
        if readings:
            mark = next((m for m in readings if m in shape), next(iter(readings)))
            match = readings[mark]
            values[rows] = _evaluate(match["number"], matrix, mark)
            sure, either = (_POINT, _EITHER_POINT) if mark == "." else (_COMMA, _EITHER_COMMA)
            if len(readings) == 1:
                styles[rows] = sure
                grouping |= match["mark"] in (".", ",")
            elif mark in shape:  # no one groups the digits of a number that starts with 0
                styles[rows] = np.where(matrix[:, shape.index("9")] == ord("0"), sure, either)
            else:
                styles[rows] = _PLAIN
            if match["unit"]:
                units.setdefault(UNITS[match["unit"].lower()], []).append(rows)
        elif clock := _DURATION.fullmatch(shape):
            if clock[3] or unit == "hours":
                values[rows], styles[rows] = _hours(clock, matrix), _CLOCK
                units.setdefault("hours", []).append(rows)
            else:
                doubts.append((rows, "may be h:mm or m:ss: write it as h:mm:ss"))
    decimal = _settle_mark(values, styles, decimal, delimiter, grouping, doubts)
    if units and not unit and (styles != _CLOCK).all():
        stated = np.concatenate([rows for batches in units.values() for rows in batches])
        if 2 * len(stated) <= np.isfinite(values).sum():
            doubts.append((stated, "has a unit, and the column has none"))
            units = {}
    if units:
        unit = unit or max(units, key=lambda name: sum(map(len, units[name])))
        others = [rows for name in units if name != unit for rows in units[name]]
        doubts += (
            [(np.concatenate(others), f"is not in {unit}, as the column is")] if others else []
        )
    durations = bool((styles == _CLOCK).any())
    if durations:  # a spreadsheet's bare number among durations is in days, a person's in hours
        bare = np.flatnonzero((styles != _CLOCK) & ~np.isnan(values))
        doubts.append((bare, "is a plain number among durations: write it as h:mm:ss"))
    for rows, _ in doubts:
        values[rows] = np.nan
    return Numbers(values, doubts, unit, decimal, durations)


def _settle_mark(
    values: Vector,
    styles: Vector,
    given: str | None,
    delimiter: str | None,
    grouping: bool,
    doubts: list[tuple[Vector, str]],
) -> str:
    """Choose the decimal mark, scale the cells that then hold thousands, and add to `doubts`."""
    seen = np.bincount(styles, minlength=_CLOCK + 1)
    mark = given or ("," if seen[_COMMA] > seen[_POINT] else ".")
    own, other = (_POINT, _COMMA) if mark == "." else (_COMMA, _POINT)
    decimals, thousands = (_EITHER_POINT, _EITHER_COMMA)[:: 1 if mark == "." else -1]
    if seen[other]:
        why = f"does not fit the column's decimal mark, {mark!r}"
        doubts.append((np.flatnonzero(styles == other), why))
    unsure = []
    if seen[thousands]:
        rows = np.flatnonzero(styles == thousands)
        if given or grouping or (seen[own] and delimiter == "," and mark == "."):
            values[rows] = np.round(values[rows] * 1000)
        else:
            unsure.append(rows)
    if seen[decimals] and not given and not seen[own]:
        rows = np.flatnonzero(styles == decimals)
        # "950" beside "6.700" is neither a fixed number of decimals nor the fewest needed.
        padded = (values[styles == _PLAIN] > 0).any() and (
            np.round(values[rows] * 1000) % 10 == 0
        ).any()
        if delimiter in (";", "xlsx") or (padded and delimiter != ","):
            unsure.append(rows)
    why = (
        "is ambiguous, as its mark may set off decimals or thousands: give "
        f"{flag('decimal', 'point')} or {flag('decimal', 'comma')}"
    )
    doubts += [(rows, why) for rows in unsure]
    return mark
