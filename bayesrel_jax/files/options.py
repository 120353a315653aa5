"""The options of the readers. Each is a keyword in Python and a flag of the same name."""

import dataclasses
from collections.abc import Sequence
from typing import Any

ColumnName = str | int


@dataclasses.dataclass(frozen=True, kw_only=True)
class Options:
    """What a file cannot say for itself. `time_column` is the flag `--time-column`, and so on.

    A column is given by its name, in any letter case, or by its position from 1. An option that
    takes several values takes a sequence, or one string with commas between them.

    Attributes:
        time_column: Ages, or dates.
        status_column: Whether the row is a failure.
        count_column: How many units or failures the row stands for.
        system_column: Which system the row belongs to.
        cause_column: The failure mode.
        lower_column: The start of an interval.
        upper_column: The end of an interval; beside failure times, the system's end.
        entry_column: The age at which a unit or a system came under observation.
        start_date_column: The date from which the row's age is counted.
        found_failed_column: Whether, or how many of, the row's units had failed when they were
            inspected, once, at its time.
        suspended_column: How many units left the row's period, or its inspection, unfailed.
        at_risk_column: How many units entered the row's period.
        suspension_time_column: The times of suspensions, beside a column of those of failures.
        ignore: Columns to leave unread.
        failure_value: The status values that mean failure.
        suspension_value: The status values that mean suspension, or the end of observation.
        gaps: The times are gaps between failures.
        sort: The times are cumulative, but not in order.
        end: The age or date at which observation stopped.
        start_date: The date from which ages are counted, in days.
        date_order: "dmy", "mdy" or "ymd".
        decimal: The decimal mark: "." or ",", also spelled "point" or "comma".
        delimiter: The character between cells, or "tab" or "space".
        encoding: The name of a text encoding.
        sheet: A worksheet's name, or its position from 1.
        skip_rows: How many rows at the top are no part of the table.
    """

    time_column: ColumnName | None = None
    status_column: ColumnName | None = None
    count_column: ColumnName | None = None
    system_column: ColumnName | None = None
    cause_column: ColumnName | None = None
    lower_column: ColumnName | None = None
    upper_column: ColumnName | None = None
    entry_column: ColumnName | None = None
    start_date_column: ColumnName | None = None
    found_failed_column: ColumnName | None = None
    suspended_column: ColumnName | None = None
    at_risk_column: ColumnName | None = None
    suspension_time_column: ColumnName | None = None
    ignore: ColumnName | Sequence[ColumnName] | None = None
    failure_value: Any = None
    suspension_value: Any = None
    gaps: bool = False
    sort: bool = False
    end: Any = None
    start_date: Any = None
    date_order: str | None = None
    decimal: str | None = None
    delimiter: str | None = None
    encoding: str | None = None
    sheet: str | int | None = None
    skip_rows: int = 0

    def __post_init__(self) -> None:
        for name, spellings in _CHOICES.items():
            given = getattr(self, name)
            if given is None:
                continue
            if str(given).lower() not in spellings:
                choices = ", ".join(map(repr, spellings))
                raise ValueError(f"{flag(name)} is {given!r}, but it must be one of {choices}")
            object.__setattr__(self, name, spellings[str(given).lower()])
        if self.gaps and self.sort:
            raise ValueError(f"give {flag('gaps', True)} or {flag('sort', True)}, not both")
        if not isinstance(self.skip_rows, int) or self.skip_rows < 0:
            wanted = "it must be a whole number, 0 or more"
            raise ValueError(f"{flag('skip_rows')} is {self.skip_rows!r}, but {wanted}")


_CHOICES = {
    "decimal": {".": ".", ",": ",", "point": ".", "comma": ","},
    "date_order": {order: order for order in ("dmy", "mdy", "ymd")},
    "delimiter": {mark: mark for mark in ",;|:\t "} | {"tab": "\t", "\\t": "\t", "space": " "},
}


def flag(name: str, value: Any = None) -> str:
    """An option in both its spellings, for a message: "--gaps (gaps=True)"."""
    dashed = "--" + name.replace("_", "-")
    if value is None:
        return f"{dashed} ({name}=...)"
    if value is True:
        return f"{dashed} ({name}=True)"
    word = str(value) if str(value).replace("-", "").isalnum() else repr(value)
    return f"{dashed} {word} ({name}={value!r})"


def quote(text: str) -> str:
    """A user's text, shortened and with its control characters escaped."""
    return repr(text if len(text) <= 60 else text[:57] + "...")


def several(value: Any) -> list[Any]:
    """The values of an option that takes more than one."""
    if value is None:
        return []
    if isinstance(value, str):
        return [part.strip() for part in value.split(",")]
    return list(value) if isinstance(value, list | tuple | set) else [value]
