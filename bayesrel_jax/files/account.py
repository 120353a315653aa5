"""The account of how a file was read."""

import dataclasses
from typing import Any, NamedTuple

from bayesrel_jax.files.options import quote


class Skipped(NamedTuple):
    """Rows that were left out for one reason: how many, and the numbers of the first ten."""

    reason: str
    total: int
    rows: list[int]

    def __str__(self) -> str:
        more = f" and {self.total - len(self.rows):,} more" if self.total > len(self.rows) else ""
        numbers = ", ".join(map(str, self.rows))
        return f"{'row' if self.total == 1 else 'rows'} {numbers}{more} ({self.reason})"


@dataclasses.dataclass
class Account:
    """How a file was read. `lines()` is safe to print; the fields hold the user's text as it is.

    Attributes:
        source: The path, "standard input", "open file" or "data frame".
        format: "text", "xlsx" or "frame".
        encoding_guessed: Whether neither the file nor an option settled the encoding.
        layout: For events "failure times", "gaps", "spans" or "grouped counts". For lifetimes
            "lifetimes", "intervals", "side by side", "inspections", "life table" or "Nevada chart".
        columns: The name of the column that fills each role, such as "time" or "status".
        ignored: The columns that were not read.
        rows: The number of data rows.
        units: The number of systems, or of units on test. With groups, this and the other totals
            cover the good groups.
        suspensions: The number of units still working when last seen.
        interval_failures: How many of the failures are known only to lie in an interval.
        late_entries: How many of the units or systems came under observation after age 0.
        truncation: For events "failure", "time" or "mixed"; for lifetimes "left" or None.
        end: The latest end of observation, for events.
        causes: The names of the columns of `Lifetimes.causes`.
        systems: The names of a fleet's systems, in its order.
        time_unit: Such as "hours", if the file says.
        notes: Choices that were made in reading.
        warnings: What the user should check. The public readers raise these as warnings.
    """

    source: str
    format: str = "text"
    encoding: str | None = None
    encoding_guessed: bool = False
    delimiter: str | None = None
    sheet: str | None = None
    layout: str = ""
    columns: dict[str, str] = dataclasses.field(default_factory=dict)
    ignored: list[str] = dataclasses.field(default_factory=list)
    skipped: list[Skipped] = dataclasses.field(default_factory=list)
    rows: int = 0
    units: int = 0
    failures: int = 0
    suspensions: int = 0
    interval_failures: int = 0
    late_entries: int = 0
    truncation: str | None = None
    end: float | None = None
    causes: list[str] = dataclasses.field(default_factory=list)
    systems: list[str] = dataclasses.field(default_factory=list)
    time_unit: str | None = None
    notes: list[str] = dataclasses.field(default_factory=list)
    warnings: list[str] = dataclasses.field(default_factory=list)

    @property
    def place(self) -> str:
        """The source and its sheet, safe to print."""
        source = self.source if self.source.isprintable() else repr(self.source)
        return source if self.sheet is None else f"{source}, sheet {quote(self.sheet)}"

    def skip(self, rows: Any, reason: str, *, warn: bool = False) -> None:
        """Record that the rows with these numbers were left out."""
        if len(rows):
            self.skipped.append(Skipped(reason, len(rows), [int(row) for row in rows[:10]]))
            if warn:
                self.warnings.append(f"left out {self.skipped[-1]}")

    def to_dict(self) -> dict[str, Any]:
        """The fields, as plain JSON values."""
        return vars(self) | {"skipped": [entry._asdict() for entry in self.skipped]}

    def lines(self) -> list[tuple[str, str]]:
        """Labelled lines for a person to read, with the user's text quoted."""
        form = [self.encoding, self.delimiter and f"cells split at {self.delimiter!r}"]
        used = (f"{role}: {quote(name)}" for role, name in self.columns.items())
        lines = [
            ("Read", ", ".join(filter(None, [self.place, *form, _counted(self.rows, "row")]))),
            ("Columns", ", ".join(used)),
            ("Ignored", ", ".join(map(quote, self.ignored))),
            ("Skipped", "; ".join(map(str, self.skipped))),
            ("Data", self._summary()),
            ("Time unit", self.time_unit or "not stated"),
            ("Causes", ", ".join(map(quote, self.causes))),
            *(("Note", note) for note in self.notes),
            *(("Warning", warning) for warning in self.warnings),
        ]
        return [(label, text) for label, text in lines if text]

    def _summary(self) -> str:
        failures = _counted(self.failures, "failure")
        late = f"{self.late_entries:,} late {'entry' if self.late_entries == 1 else 'entries'}"
        if self.layout not in ("failure times", "gaps", "spans", "grouped counts"):
            if self.interval_failures:
                failures += f" ({self.interval_failures:,} within intervals)"
            parts = [_counted(self.units, "unit"), failures]
            parts.append(_counted(self.suspensions, "suspension"))
            parts.append(f"{late} (left-truncated)" if self.truncation else "no truncation")
            plain = self.layout in ("lifetimes", "intervals")
            return ", ".join(parts) + ("" if plain else f"; layout: {self.layout}")
        kind = "time- and failure" if self.truncation == "mixed" else self.truncation
        stop = f"{kind}-truncated"
        if self.end is not None:
            stop += f"{' at' if self.units == 1 else ', the latest at'} {self.end:.10g}"
        systems = _counted(self.units, "system") + (f" ({late})" if self.late_entries else "")
        return f"{systems}, {failures} read from {self.layout}, {stop}"


def _counted(number: int, noun: str) -> str:
    return f"{number:,} {noun}{'' if number == 1 else 's'}"
