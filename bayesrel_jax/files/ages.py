"""Columns of time as ages: numbers as they stand, and dates as days since a start."""

import math
from typing import Any, NamedTuple

import numpy as np

from bayesrel_jax.files.cells import Vector
from bayesrel_jax.files.dates import DAY, Dates, parse_dates
from bayesrel_jax.files.numbers import parse_numbers
from bayesrel_jax.files.objects import cells_of
from bayesrel_jax.files.options import flag
from bayesrel_jax.files.table import Table


class Ages(NamedTuple):
    """Each row's age, NaN where it is open, and the age that the option `end` gives it."""

    values: Vector
    end: Vector | float | None


def read_ages(table: Table, role: str, *, open_ended: bool = False) -> Ages:
    """The column in `role` as ages. With `open_ended`, a blank is allowed."""
    options = table.options
    if not table.holds_dates(role) and not (open_ended and table.peek(role).blank.all()):
        if options.time_column is None and table.named_as(role) == "date":
            why = f"is not a date: write it as 2024-01-31, or for ages give {flag('time_column')}"
            table.fault(~table.peek(role).blank, role, why)
        table.refuse_options(
            f"to {table.label(role)}, which holds no dates", "start_date", "start_date_column"
        )
        return Ages(table.numbers(role, open_ended=open_ended), _end_as_number(table))
    if table.peek(role).blank.all() and not ("start_date" in table.roles or options.start_date):
        return Ages(table.numbers(role, open_ended=True), _end_as_number(table))
    dates = _read_dates(table, role, open_ended, options.date_order)
    order = options.date_order or dates.order
    if options.start_date is not None:
        start = _option_date(table, "start_date", order)
    elif "start_date" in table.roles:
        start = _read_dates(table, "start_date", False, order)
    else:
        raise ValueError(
            f"{table.label(role)} holds dates: say when age 0 was, with {flag('start_date')} or "
            f"{flag('start_date_column')}"
        )
    table.use_unit("days", role)
    # A date with no zone, beside dates with one, is taken to be in the zone of the earliest.
    zoned = np.isfinite(dates.offsets)
    zone = dates.offsets[np.argmin(np.where(zoned, dates.seconds, np.inf))] if zoned.any() else None
    if zone is not None:
        table.fault(~zoned & np.isfinite(dates.seconds), role, "has no time zone, as others have")

    def days(moment: Dates) -> Vector:
        if zone is None:
            return (moment.seconds - start.seconds) / DAY
        shift = np.nan_to_num(moment.offsets, nan=zone) - np.nan_to_num(start.offsets, nan=zone)
        return (moment.seconds - start.seconds - shift) / DAY

    ages = days(dates)
    if role == "entry":  # observation began before this unit did
        ages = np.maximum(ages, 0.0)
    table.fault(ages < 0, role, "is before the start date")
    if options.end is None or not math.isnan(_number(table, options.end)):
        return Ages(ages, _end_as_number(table))
    return Ages(ages, np.broadcast_to(days(_option_date(table, "end", order)), ages.shape))


def sampled_ages(table: Table, at: int, clock: int) -> Vector | None:
    """A column's sampled values on the scale of the column `clock`, if it can be on that scale."""
    glance = table.glance
    if not table.holds_dates(clock):
        return glance.numbers(at)
    days, column = glance.days(at), table.find("start_date")
    start: Vector | None = None if column is None else glance.days(column)
    if table.options.start_date is not None:
        start = parse_dates(cells_of([table.options.start_date]), table.options.date_order).seconds
        start = start / DAY
    if days is None or start is None or np.isnan(days - start).all():
        return None
    return np.maximum(days - start, 0.0)


def _read_dates(table: Table, role: str, open_ended: bool, order: str | None) -> Dates:
    cells = table.cells(role)
    dates = parse_dates(cells, order)
    for rows, why in dates.doubts:
        table.fault(rows, role, why)
    read_as = f" in the order {dates.order}" if dates.order else ""
    allowed = (cells.blank | (cells.word() == ord("*"))) & open_ended
    table.fault(np.isnan(dates.seconds) & ~allowed, role, f"is not a date{read_as}")
    if read_as and (note := f"read dates{read_as}") not in table.account.notes:
        table.account.notes.append(note)
    return dates


def _option_date(table: Table, name: str, order: str | None) -> Dates:
    value = getattr(table.options, name)
    date = parse_dates(cells_of([value]), order)
    if np.isnan(date.seconds[0]):
        raise ValueError(f"{flag(name)} is {value!r:.80}, but it must be a date, as 2024-01-31")
    return date


def _number(table: Table, value: Any) -> float:
    if not isinstance(value, str):
        value = value.item() if hasattr(value, "item") and not hasattr(value, "year") else value
    unit = table.account.time_unit
    parsed = parse_numbers(cells_of([value]), unit=unit)
    if math.isnan(parsed.values[0]) and table.options.decimal == ",":
        parsed = parse_numbers(cells_of([value]), ",", unit=unit)
    return float(parsed.values[0])


def _end_as_number(table: Table) -> float | None:
    given = table.options.end
    if given is None:
        return None
    end = _number(table, given)
    if not 0 < end < math.inf:
        raise ValueError(f"{flag('end')} is {given!r:.80}, but it must be a positive number")
    return end


def warn_of_unlabelled_total(table: Table, times: Vector) -> None:
    """A last value that is the sum of the others is likelier a total than a coincidence."""
    if len(times) > 4 and not table.grouped and math.isclose(times[-1], times[:-1].sum()):
        row = table.row_numbers(-1)
        table.account.warnings.append(
            f"row {row} is the sum of the rows above it; if it is a total, delete it"
        )
