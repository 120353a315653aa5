"""Failure times that are out of order: sorted where they are surely ages, and else refused."""

import numpy as np

from bayesrel_jax.files import vocabulary as words
from bayesrel_jax.files.batches import Runs, sort_by
from bayesrel_jax.files.cells import Vector
from bayesrel_jax.files.dates import parse_dates
from bayesrel_jax.files.options import flag
from bayesrel_jax.files.table import Table


def in_order(
    table: Table, times: Vector, system: Vector, rows: Vector, runs: Runs, closing: Vector
) -> Vector:
    """Each system's `rows`, sorted by time. Disorder is refused where it may mean gaps."""
    steps = np.diff(times[rows]) * (np.diff(system[rows]) == 0)
    falls = rows[1:][steps < 0]
    ordered = np.empty_like(rows)
    for members, width in runs.buckets(runs.sizes > 0):
        slots, real = runs.padded(members, width)
        keys = np.where(real, np.nan_to_num(times[rows[slots]]), np.inf)
        ordered[slots[real]] = np.take_along_axis(rows[slots], np.argsort(keys), axis=1)[real]
    account, named = table.account, bool({"system", "by"} & table.roles.keys())
    if table.options.sort or words.is_cumulative(table.name("time")):
        account.notes.append("sorted the times")
        return ordered
    dated = table.holds_dates("time")
    if not (dated or named or "status" in table.roles):
        why = (
            f"is less than the time before it: give {flag('gaps', True)} if these are times "
            f"between failures, or {flag('sort', True)} if they are ages out of order"
        )
        if sum(map(bool, table.names)) > 1:
            why += f", or {flag('system_column')} if they are of several systems"
        table.fault(falls, "time", why)
    if not (named or table.options.ignore):
        _refuse_unnamed_systems(table, times, rows)
    if dated:
        account.notes.append("sorted the times")
        return ordered
    _refuse_other_order_of_dates(table, times, system, ordered)
    # Gaps would seldom all be shorter than the last one, or fall from first to last.
    surely_ages = np.isin(system[falls], system[closing]).all() or not (steps > 0).any()
    told = account.notes if named and surely_ages else account.warnings
    told.append(f"sorted the times; if they are times between failures, give {flag('gaps', True)}")
    return ordered


def _refuse_other_order_of_dates(table: Table, times: Vector, system: Vector, rows: Vector) -> None:
    """A system's age rises with the date. A gap, or the length of an outage, does not."""
    older = (np.diff(times[rows]) > 0) & (np.diff(system[rows]) == 0)
    for at in table.spare("date"):
        dates = parse_dates(table.peek(at), table.options.date_order).seconds
        why = (
            f"does not rise with {table.label(at)}, as an age would: give {flag('gaps', True)} if "
            f"these are times between failures, {flag('time_column', table.name(at))} to use the "
            f"dates, or {flag('sort', True)} if they are ages"
        )
        table.fault(rows[:-1][older & (np.diff(dates[rows]) < 0)], "time", why)


def _refuse_unnamed_systems(table: Table, times: Vector, rows: Vector) -> None:
    """Times that ascend under each label of a column, but not overall, are of several systems."""
    for at in table.spare(None):
        codes, labels = table.peek(at).distinct()
        ordered = sort_by(codes, rows)
        falls = (np.diff(times[ordered]) < 0) & (np.diff(codes[ordered]) == 0)
        if len(labels) < table.size and not falls.any():
            raise ValueError(
                f"{table.label(at)} looks like the system: give "
                f"{flag('system_column', table.name(at) or at + 1)} if it is, or "
                f"{flag('sort', True)} if the times are of one system"
            )
