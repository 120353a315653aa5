"""Columns of cells as spans of one buffer, so that no cell needs a Python object."""

import dataclasses
from collections.abc import Callable, Iterator, Sequence
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

from bayesrel_jax.files import limits
from bayesrel_jax.files.threads import in_pieces

Vector = NDArray[Any]

PADDING = bytes(8)  # a buffer holds at least one word of eight bytes
_MASKS = np.array([2 ** (8 * size) - 1 for size in range(9)], np.uint64)
_MIXER = np.uint64(0x9E3779B97F4A7C15)  # odd, with well-spread bits: 2**64 over the golden ratio
_WIDEST = 64  # bytes; a longer cell is no number or date, and rarely a name
CHUNK = 2**16  # cells; their bytes stay in cache
_DIGITS_TO_NINES = bytes.maketrans(b"012345678", b"9" * 9)


@dataclasses.dataclass(frozen=True)
class Cells:
    """One column: spans of UTF-8 text, and `typed`, the numbers that were stored as numbers."""

    buffer: bytes
    start: Vector
    length: Vector
    typed: Vector | None = None  # NaN in a cell that holds text or nothing

    @classmethod
    def of(cls, texts: Sequence[str], typed: Vector | None = None) -> "Cells":
        """The column that holds these strings."""
        encoded = [" ".join(text.split()).encode(errors="replace") for text in texts]
        length = np.fromiter(map(len, encoded), np.int64, len(encoded))
        limits.check(int(length.sum()), limits.BYTES, "bytes")
        return cls(b"".join([*encoded, PADDING]), np.cumsum(length) - length, length, typed)

    @classmethod
    def of_numbers(cls, values: Vector) -> "Cells":
        """The column that holds these numbers, with NaN for an empty cell."""
        nothing = np.zeros(len(values), np.int32)
        return cls(PADDING, nothing, nothing, values)

    def __len__(self) -> int:
        return len(self.start)

    def __getitem__(self, rows: Any) -> "Cells":
        typed = None if self.typed is None else self.typed[rows]
        return Cells(self.buffer, self.start[rows], self.length[rows], typed)

    @property
    def blank(self) -> Vector:
        """Which cells are empty."""
        empty = self.length == 0
        return empty if self.typed is None else empty & np.isnan(self.typed)

    def text(self, row: int) -> str:
        """One cell as text."""
        if self.typed is not None and not np.isnan(self.typed[row]):
            return repr(float(self.typed[row])).removesuffix(".0")
        start = self.start[row]
        span = self.buffer[start : start + self.length[row]]
        return span.decode(errors="replace").replace('""', '"').strip()

    def texts(self) -> list[str]:
        """Every cell as text. This is the slow way, for a few cells."""
        return [self.text(row) for row in range(len(self))]

    def byte(self, offset: int = 0) -> Vector:
        """One byte of each cell, or 0 past the cell's end."""
        array, found = np.frombuffer(self.buffer, np.uint8), np.empty(len(self), np.uint8)

        def gather(span: slice) -> None:
            start = np.add(self.start[span], offset, dtype=np.intp)
            np.multiply(array.take(start, mode="clip"), self.length[span] > offset, out=found[span])

        in_pieces(gather, len(self), CHUNK)
        return found

    def word(self, offset: int = 0) -> Vector:
        """Eight bytes of each cell as one integer, with zeros past the cell's end."""
        last, found = len(self.buffer) - 8, np.empty(len(self), np.uint64)
        words: Vector = np.ndarray((last + 1,), "<u8", self.buffer, strides=(1,))

        def gather(span: slice) -> None:
            start = np.add(self.start[span], offset, dtype=np.intp)
            if start.max() <= last:
                whole = words[start]
            else:
                past = np.maximum(start - last, 0)
                whole = words[start - past] >> (8 * past).astype(np.uint64)
            masks = _MASKS.take(self.length[span] - offset, mode="clip")
            np.bitwise_and(whole, masks, out=found[span])

        in_pieces(gather, len(self), CHUNK)
        return found

    def _words(self) -> list[Vector]:
        widest = min(int(self.length.max(initial=1)), _WIDEST)
        return [self.word(offset) for offset in range(0, widest, 8)]

    def distinct(self) -> tuple[Vector, Vector]:
        """Each cell's code, and the strings that the codes stand for, in order of appearance."""
        widest = self.length.max(initial=0)
        keys = self._words() if widest > 1 else [self.byte()]
        if widest > _WIDEST:
            long = np.flatnonzero(self.length > _WIDEST)
            seen: dict[str, int] = {}
            keys.append(np.zeros(len(self), np.uint64))
            keys[-1][long] = [seen.setdefault(text, len(seen) + 1) for text in self[long].texts()]
        if self.typed is not None:
            keys.append(np.where(np.isnan(self.typed), np.nan, self.typed + 0.0).view(np.uint64))
        codes, first = factorize(keys)
        return codes, self[first]._strings()

    def _strings(self) -> Vector:
        plain = self.length <= _WIDEST
        matrix = np.stack(self._words(), axis=1) * plain[:, None]
        strings = matrix.view(f"S{8 * matrix.shape[1]}")[:, 0].astype(np.dtypes.StringDType())
        if self.typed is not None:
            whole = (np.abs(self.typed) < 2.0**53) & (self.typed == np.floor(self.typed))
            strings[whole] = self.typed[whole].astype(np.int64).astype(strings.dtype)
            plain &= whole | np.isnan(self.typed)
        plain[np.flatnonzero(matrix.view(np.uint8) == ord('"')) // (8 * matrix.shape[1])] = False
        others = np.flatnonzero(~plain)
        strings[others] = self[others].texts()
        return strings

    def shapes(self) -> Iterator[tuple[str, Vector, Vector]]:
        """Batches of cells that differ only in their digits: their shape, rows and bytes.

        The shape of "12.5" is "99.9", one character a byte. A column has few shapes, so a regular
        expression can parse each, and arithmetic on the matrix of bytes does the rest.
        """
        for begin in range(0, len(self), CHUNK):
            chunk = self[begin : begin + CHUNK]
            matrix = np.stack(chunk._words(), axis=1).view(np.uint8)
            masked = np.frombuffer(matrix.tobytes().translate(_DIGITS_TO_NINES), np.uint8)
            masked = masked.reshape(matrix.shape)
            fits = chunk.length <= _WIDEST
            codes, first = factorize([word * fits for word in masked.view(np.uint64).T])
            order = np.argsort(codes.astype(np.uint16), kind="stable")
            for row, rows in zip(
                first, np.split(order, np.cumsum(np.bincount(codes))), strict=False
            ):
                size = chunk.length[row] * fits[row]
                if size:
                    shape = masked[row, :size].tobytes().decode("latin-1")
                    yield shape, begin + rows, matrix.take(rows, axis=0)[:, :size]


def factorize(keys: Sequence[Vector]) -> tuple[Vector, Vector]:
    """Number the distinct rows of unsigned columns as they appear: codes, and each first row."""
    mixed = keys[0]
    for key in keys[1:]:
        mixed = (mixed ^ (mixed >> np.uint64(29))) * _MIXER + key
    codes, first = _number(mixed)
    if any((key[first][codes] != key).any() for key in keys[1:]):  # two rows share a hash
        return _number(np.unique(np.stack(keys, axis=1), axis=0, return_inverse=True)[1].ravel())
    return codes, first


def _number(keys: Vector) -> tuple[Vector, Vector]:
    heads = np.flatnonzero(starts_run(keys))  # in a sorted file, runs are long
    values = keys[heads].astype(np.uint64, copy=False)  # the quickest type to sort
    lengths = np.diff(heads, append=len(keys))
    ordered = np.sort(values)
    ordered = ordered[starts_run(ordered)]
    if len(ordered) == len(heads):
        return np.repeat(np.arange(len(heads), dtype=np.int32), lengths), heads
    # A binary search beats a second sort while the distinct values stay in the nearest cache.
    few = len(ordered) <= 4096
    codes = np.searchsorted(ordered, values) if few else np.unique(values, return_inverse=True)[1]
    first = np.full(len(ordered), len(keys))
    np.minimum.at(first, codes, heads)
    rank = np.empty(len(first), np.int32)
    rank[np.argsort(first)] = np.arange(len(first))
    return np.repeat(rank[codes], lengths), np.sort(first)


def rows_of(chosen: Vector, codes: Vector) -> Vector:
    """The rows whose code is chosen. Where none is, as is usual for a fault, it costs nothing."""
    return np.flatnonzero(chosen[codes] if chosen.any() else [])


def starts_run(values: Vector) -> Vector:
    """Which values differ from the one before."""
    changed = np.ones(len(values), bool)
    np.not_equal(values[1:], values[:-1], out=changed[1:])
    return changed


def whole_numbers(digits: Vector) -> Vector:
    """The integer that each row of at most 19 ASCII digits spells."""
    total = np.zeros(len(digits), np.uint64)
    columns = np.ascontiguousarray(digits.T) & 15
    for begin in range(0, len(columns), 4):  # four digits at a time fit the faster 16 bits
        part, block = np.zeros(len(digits), np.uint16), columns[begin : begin + 4]
        for column in block:
            part = part * 10 + column
        total = total * np.uint64(10 ** len(block)) + part
    return total


class Marks(NamedTuple):
    """What a workbook knows of its cells beyond their values, for each column that is affected."""

    copied: dict[int, list[int]]  # rows that repeat the value of a merged cell above them
    covered: dict[int, list[int]]  # rows hidden by a merged cell to their left
    cautions: dict[int, str]  # what to warn of, if the column is read


class Grid(NamedTuple):
    """Rows of cells from any source, before anything is known of their meaning."""

    height: int
    width: int
    column: Callable[[int, Vector], Cells]  # a column's cells in these ascending rows
    names: list[str] | None = None  # a frame's header, which is not one of its rows
    marks: Marks | None = None

    @classmethod
    def of(cls, columns: Sequence[Cells], names: list[str] | None = None) -> "Grid":
        """The grid with these columns."""
        height = len(columns[0]) if columns else 0
        return cls(height, len(columns), lambda index, rows: columns[index][rows], names)

    def texts(self, rows: Vector) -> list[list[str]]:
        """A few rows as text."""
        columns = [self.column(index, rows).texts() for index in range(self.width)]
        return [list(row) for row in zip(*columns, strict=True)]
