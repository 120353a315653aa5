"""A table whose columns have roles, and the one place where a bad cell is reported."""

import unicodedata
from collections.abc import Callable
from typing import Any

import numpy as np

from bayesrel_jax.files import vocabulary as words
from bayesrel_jax.files.account import Account
from bayesrel_jax.files.cells import Cells, Vector, factorize, rows_of
from bayesrel_jax.files.dates import is_date
from bayesrel_jax.files.header import find_body
from bayesrel_jax.files.numbers import parse_numbers
from bayesrel_jax.files.options import ColumnName, Options, flag, quote
from bayesrel_jax.files.roles import assign_roles, label
from bayesrel_jax.files.sources import load
from bayesrel_jax.files.workbook import UNCALCULATED


class Table:
    """The data rows of a source, in groups. Without `by`, all rows form group 0.

    Attributes:
        roles: The position of the column for each role, such as "time".
        group: The group of each row, an index into `group_names`.
        problems: Why each bad group is bad. Without `by`, the first problem is raised instead.
    """

    def __init__(
        self, source: Any, options: Options, account: Account, kind: str, by: ColumnName | None
    ) -> None:
        self.options, self.account = options, account
        self._grid = load(source, options, account)
        body = find_body(self._grid, options, account)
        self.names, self._rows, self._units = body
        self.size = account.rows = len(body.rows)
        roles = assign_roles(self._grid, body, options, account, kind, by)
        self.roles, self.candidates, self._ignored = roles
        self._read: set[int] = set()
        self._cells: dict[int, Cells] = {}
        self.problems: dict[int, str] = {}
        self.grouped = False
        self.group = np.zeros(self.size, np.int32)
        self.group_names: Vector = np.array([""])
        self.good = np.ones(1, bool)
        if by is not None:
            self._form_groups()
        self._refuse_overflow()

    def _form_groups(self) -> None:
        codes, names = self.labels("by")
        blank = rows_of(names == "", codes)
        if blank.size and self.size - blank.size == len(names) - 1:
            self.fault(blank, "by", "names no group: if cells were merged, fill in every row")
        self.group, self.group_names = codes, names
        self.grouped, self.good = True, np.ones(len(names), bool)
        self.fault(blank, "by", "names no group")

    def _refuse_overflow(self) -> None:
        """A row with more cells than the header has may have had a number split at its comma."""
        if self.account.format != "text" or not any(self.names):
            return
        last = max(at for at, name in enumerate(self.names) if name)
        for at in range(last + 1, len(self.names)):
            if at not in self.roles.values() and self.options.ignore is None:
                why = (
                    "lies beyond the header: if a comma has split a cell, put the cell in "
                    f"quotes; if not, give {flag('ignore', at + 1)}"
                )
                self.fault(~self._grid.column(at, self._rows).blank, at, why)

    def _index(self, column: str | int) -> int:
        return self.roles[column] if isinstance(column, str) else column

    def name(self, column: str | int) -> str:
        """The header of a column, given by role or position."""
        return self.names[self._index(column)]

    def label(self, column: str | int) -> str:
        """A column as messages name it."""
        return label(self.names, self._index(column))

    def named_as(self, role: str) -> str | None:
        """What the name of the column in a role says, such as "gap" for the time."""
        return words.role_of(self.name(role)) if role in self.roles else None

    def cells(self, column: str | int) -> Cells:
        """A column's cells. The account then lists it as read."""
        index = self._index(column)
        self._read.add(index)
        if isinstance(column, str):
            self.account.columns[column.replace("_", " ")] = self.names[index] or f"#{index + 1}"
        return self.peek(index)

    def peek(self, column: str | int) -> Cells:
        """A column's cells, for a check that does not count as reading it."""
        index = self._index(column)
        if index not in self._cells:
            self._cells[index] = self._grid.column(index, self._rows)
        return self._cells[index]

    def holds_dates(self, role: str) -> bool:
        """Whether a column's first cells are mostly dates."""
        cells = self.peek(role)
        top = cells if cells[:20].blank.any() else cells[:20]
        sample = top[np.flatnonzero(~top.blank)[:20]].texts()
        return 2 * sum(map(is_date, sample)) > len(sample)

    def row_numbers(self, rows: Any) -> Any:
        """The numbers that a spreadsheet would show for these data rows."""
        return self._rows[rows] + 1

    def fault(self, rows: Vector, column: str | int, why: str | Callable[[int], str]) -> None:
        """Report bad cells, given by a mask or by position: raise, or spoil their groups."""
        rows = np.flatnonzero(rows) if rows.dtype == bool else np.sort(rows)
        rows = rows if self.grouped else rows[:1]
        rows = rows[self.good[self.group[rows]]]
        if not rows.size:
            return
        rows = rows[np.sort(np.unique(self.group[rows], return_index=True)[1])]
        texts = self._grid.column(self._index(column), self._rows[rows]).texts()
        place = self.label(column)
        for row, text in zip(rows, texts, strict=True):
            if text == UNCALCULATED:
                what = "its formula has no stored value: open the workbook and save it again"
            else:
                shown = quote(text) if text else "an empty cell"
                what = f"{shown} {why if isinstance(why, str) else why(row)}"
            message = f"row {self.row_numbers(row)}, {place}: {what}"
            if not self.grouped:
                raise ValueError(message)
            self.problems[int(self.group[row])] = message
        self.good[self.group[rows]] = False

    @property
    def sound(self) -> Vector:
        """Which rows belong to good groups."""
        return np.ones(self.size, bool) if self.good.all() else self.good[self.group]

    def systems(self) -> tuple[Vector, Vector]:
        """`labels` of the systems, of which none may go unnamed."""
        codes, names = self.labels("system")
        unnamed = np.isin(names, np.array(["", "n/a", "N/A", "NaN", "nan", "?"], names.dtype))
        if len(names) > 1:
            why = "names no system: if cells were merged, fill in every row"
            self.fault(rows_of(unnamed, codes), "system", why)
        return codes, names

    def refuse_several_starts(self, system: Vector) -> None:
        """A system's ages count from one date, if they count from a column of them."""
        if self.roles.get("start_date") in self._read:
            codes, _ = self.peek("start_date").distinct()
            _, first, owner = np.unique(system, True, True)
            why = "differs from the start date that an earlier row gives this system"
            self.fault(codes != codes[first][owner], "start_date", why)

    def spare_columns(self, *named: str | None) -> list[int]:
        """The columns left with no role whose names say one of these; None is an unusual name."""
        taken = {*self.roles.values(), *self._ignored}
        free = (at for at in range(len(self.names)) if at not in taken)
        return [at for at in free if words.role_of(self.names[at]) in named]

    def total(self, values: Vector) -> Vector:
        """The sum of `values` over each group."""
        return np.bincount(self.group, values, len(self.good))

    def labels(self, role: str) -> tuple[Vector, Vector]:
        """Each row's code and the distinct names. Case, spacing and a last period do not count."""
        codes, names = self.cells(role).distinct()
        broken = names == UNCALCULATED
        for at in np.flatnonzero(np.strings.startswith(names, "#")):
            broken[at] = bool(words.SPREADSHEET_ERROR.fullmatch(names[at]))
        self.fault(rows_of(broken, codes), role, "is an error, not a name")
        # Code pages other than the Western one are told apart by statistics, which names mislead.
        encoding = self.account.encoding or "utf-8"
        guessed = not (self.options.encoding or encoding.startswith(("utf", "cp1252")))
        if guessed and not "".join(names.tolist()).isascii():
            self.account.warnings.append(
                f"the encoding is a guess: if the names in {self.label(role)} look wrong, give "
                f"{flag('encoding')}"
            )
        merged, first = factorize(_spellings(names))
        if len(first) == len(names):
            return codes, names
        twin = np.flatnonzero(first[merged] != np.arange(len(names)))[0]
        if names[twin] != names[first[merged[twin]]]:
            pair = f"{quote(names[twin])} as {quote(names[first[merged[twin]]])}"
            self.account.notes.append(f"merged spellings in {self.label(role)}, such as {pair}")
        return merged[codes], names[first]

    def numbers(self, role: str, *, open_ended: bool = False) -> Vector:
        """A column of finite numbers, none negative. With `open_ended`, NaN marks an open end."""
        cells, index, account = self.cells(role), self.roles[role], self.account
        below = f" ({self._units[index].strip('()[]')})" if self._units else ""
        unit = words.unit_of(self.names[index] + below)
        parsed = parse_numbers(
            cells, self.options.decimal, account.delimiter or account.format, unit
        )
        values = parsed.values
        for rows, why in parsed.doubts:
            self.fault(rows, role, why)
        absent = np.flatnonzero(~np.isfinite(values))
        values[absent] = np.nan
        if open_ended:
            codes, texts = cells[absent].distinct()
            ends = {"inf", "infinity", "∞"} if role == "upper" else set()
            is_open = [
                (text.lower().lstrip("+") in ends or words.fold(text) in words.MISSING)
                and not text.startswith("#")
                for text in texts
            ]
            absent = absent[~np.array(is_open, bool)[codes]] if absent.size else absent
        self.fault(absent, role, "is not a finite number")
        self.fault(values < 0, role, "is negative")
        if parsed.decimal == "," and "read decimal commas" not in account.notes:
            account.notes.append("read decimal commas")
        if role != "count":
            self.use_unit(parsed.unit, role)
        return values

    def use_unit(self, unit: str | None, role: str) -> None:
        """Record the unit of a column of times. All must have the same."""
        known = self.account.time_unit
        if unit and known and unit != known:
            raise ValueError(f"{self.label(role)} is in {unit}, but other times are in {known}")
        self.account.time_unit = unit or known

    def counts(self) -> Vector:
        """How many each row stands for."""
        if "count" not in self.roles:
            return np.ones(self.size)
        counts = self.numbers("count")
        self.fault((counts % 1 > 0) | (counts > 2**53), "count", "is not a whole number")
        return np.where(self.sound, counts, 0.0)

    def refuse_options(self, reason: str, *names: str) -> None:
        """Refuse options that would have no effect."""
        for name in names:
            value = getattr(self.options, name)
            if value is not None and value is not False:
                raise ValueError(f"{flag(name, value is True or None)} does not apply {reason}")

    def close(self) -> None:
        """List in the account the columns that were never read, and let go of the file."""
        self.account.ignored = [
            name or f"#{at + 1}"
            for at, name in enumerate(self.names)
            if at not in self._read and (name or not self._grid.column(at, self._rows).blank.all())
        ]
        del self._grid, self._cells


def _spellings(names: Vector) -> list[Vector]:
    """Keys for `factorize` under which the spellings of one name are equal."""
    longest = int(np.strings.str_len(names).max())
    try:
        if longest <= 64:
            plain = names.astype(f"S{8 * (longest // 8 + 1)}")
            plain = np.strings.rstrip(plain, b".") if b"." in plain.tobytes() else plain
            if b"  " not in (lower := plain.tobytes().lower()):
                return list(np.frombuffer(lower, np.uint64).reshape(len(names), -1).T)
    except UnicodeError:
        pass  # not ASCII
    seen: dict[str, int] = {}
    folded = (" ".join(unicodedata.normalize("NFKC", name).casefold().split()) for name in names)
    return [np.array([seen.setdefault(name.rstrip("."), len(seen)) for name in folded], np.uint64)]
