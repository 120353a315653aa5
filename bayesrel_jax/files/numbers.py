"""Numbers as people write them: either decimal mark, thousands marks, units and durations."""

import dataclasses
import functools
import re
from typing import Any, NamedTuple

import numpy as np

from bayesrel_jax.files.cells import CHUNK, Cells, Vector, whole_numbers
from bayesrel_jax.files.options import flag
from bayesrel_jax.files.threads import in_pieces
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
_SHORT_SCALES = np.array([10 ** (8 - whole) for whole in range(9)], float)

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


def without_plus(cells: Cells) -> tuple[Cells, Vector]:
    """The cells less the sign that marks a suspension, as in "13+", and which of them had it."""
    array = np.frombuffer(cells.buffer, np.uint8)
    marked = (array.take(cells.start + cells.length - 1) == ord("+")) & (cells.length > 1)
    if not marked.any():
        return cells, marked
    length = cells.length - marked
    length -= marked & (array.take(cells.start + length - 1) == ord(" "))
    return dataclasses.replace(cells, length=length), marked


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


def _each_byte(byte: int) -> np.uint64:
    return np.uint64(0x0101010101010101 * byte)


def _short_numbers(cells: Cells) -> tuple[Vector, Vector]:
    """The values and styles of cells such as "125" or "12,5" that fit one word; else _NOTHING.

    Most cells are of this kind, and arithmetic on whole words spares sorting them by shape.
    """
    size = np.minimum(cells.length, 9).astype(np.uint8)
    word = cells.word()
    opens_with_zero = word.astype(np.uint8) == ord("0")
    word ^= _each_byte(ord("0")) >> (64 - 8 * size)  # a digit's byte is now its value
    other = (((word + _each_byte(0x76)) | word) & _each_byte(0x80)) >> 7  # 1 in each byte above 9
    marks, before = np.bitwise_count(other), other - np.uint64(1)
    whole = np.minimum(np.bitwise_count(before) >> 3, size)  # digits before the mark
    mark = (word >> (8 * whole)).astype(np.uint8) ^ ord("0")
    digits = (word & before) | ((word >> 8) & ~before)
    # Neighbouring digits, then pairs, then fours combine, as if the number had eight digits.
    digits = (digits * (10 * 2**8 + 1) >> 8) & 0x00FF00FF00FF00FF
    digits = (digits * (100 * 2**16 + 1) >> 16) & 0x0000FFFF0000FFFF
    digits = digits * (10_000 * 2**32 + 1) >> 32
    values = digits.view(np.int64) / _SHORT_SCALES.take(whole, mode="clip")
    comma, fits = mark == ord(","), (whole > 0) & (size <= 8)
    marked = fits & (marks == 1) & (comma | (mark == ord("."))) & (size > whole + 1)
    either = (whole <= 3) & (size == whole + 4) & ~opens_with_zero
    style = comma + np.uint8(_POINT) + either * np.uint8(_EITHER_POINT - _POINT)
    return values, marked * style + (fits & (marks == 0)) * np.uint8(_PLAIN)


def parse_numbers(
    cells: Cells, decimal: str | None = None, delimiter: str | None = None, unit: str | None = None
) -> Numbers:
    """Read a column under one decimal mark: `decimal`, or the one that its cells show.

    `delimiter` is the file's, or "xlsx": where it is usual beside decimal commas, "1.234" is
    ambiguous. `unit` is the unit that the header states. Cells that state another are refused.
    """
    values, styles = np.empty(len(cells)), np.zeros(len(cells), np.uint8)

    def read_short(span: slice) -> None:
        if cells.length[span].any():
            values[span], styles[span] = _short_numbers(cells[span])

    in_pieces(read_short, len(cells), CHUNK)
    others = np.flatnonzero(styles == _NOTHING)
    values[others] = np.nan if cells.typed is None else cells.typed[others]
    others = others[cells.length[others] > 0]
    units: dict[str, list[Vector]] = {}
    grouping = False  # whether some cell has a thousands mark beyond doubt
    doubts = []
    for shape, among, matrix in cells[others].shapes():
        rows, readings = others[among], _readings(shape)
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
        if strays := [rows for name in units if name != unit for rows in units[name]]:
            doubts.append((np.concatenate(strays), f"is not in {unit}, as the column is"))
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
    seen = [np.count_nonzero(styles == style) for style in range(_CLOCK)]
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
    if seen[decimals] and not given and not seen[own] and delimiter != ",":
        rows = np.flatnonzero(styles == decimals)
        # "950" beside "6.700" is neither a fixed number of decimals nor the fewest needed.
        padded = (values[styles == _PLAIN] > 0).any() and (
            np.round(values[rows] * 1000) % 10 == 0
        ).any()
        if delimiter in (";", "xlsx") or padded:
            unsure.append(rows)
    why = (
        "is ambiguous, as its mark may set off decimals or thousands: give "
        f"{flag('decimal', 'point')} or {flag('decimal', 'comma')}"
    )
    doubts += [(rows, why) for rows in unsure]
    return mark
