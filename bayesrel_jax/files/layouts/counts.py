"""Counts of a repairable system's failures by interval of age, or by numbered period."""

import numpy as np

from bayesrel_jax.files import hints, patterns
from bayesrel_jax.files.advice import choose
from bayesrel_jax.files.cells import starts_run
from bayesrel_jax.files.events import Counts
from bayesrel_jax.files.layouts.base import Claim, Layout
from bayesrel_jax.files.options import flag
from bayesrel_jax.files.periods import (
    find_period,
    holds_ranges,
    is_period,
    read_failures,
    read_periods,
)
from bayesrel_jax.files.roles import time_columns
from bayesrel_jax.files.table import Table
from bayesrel_jax.files.unread_events import count_readings


def recognise(table: Table) -> Claim | None:
    """Ends with no time beside them, or a count beside periods."""
    lower, upper, count = (table.find(role) for role in ("lower", "upper", "count"))
    failures = [at for at in table.spare(None, "failed") if _counts_failures(table, at)]
    claim = {"count": failures[0]} if count is None and len(failures) == 1 else {}
    count = claim.get("count", count)
    if upper is not None:
        ends = table.glance.numbers(upper)
        one_each = ends is not None and patterns.of_each(ends, table.sampled_owners()) is not None
        tallied = count is not None and (lower is not None or "upper" in table.roles)
        tallied = tallied and "time" not in table.roles and not one_each
        return claim if tallied or not time_columns(table) else None
    period = None if count is None else find_period(table, [count])
    if count is not None and period is not None and is_period(table, period):
        return _periods(table, period, count)
    return claim if lower is not None and not time_columns(table) else None


def _counts_failures(table: Table, at: int) -> bool:
    counts = table.glance.counts(at)
    several = counts is not None and patterns.finite(counts).max() > 1
    return several and hints.says_failures(table.name(at))


def _periods(table: Table, period: int, count: int) -> Claim | None:
    """A count beside evenly spaced ages is of the period, if either name bears that out."""
    if table.find("status") not in (None, count):
        return None
    named = hints.says_period(table.name(period)) or holds_ranges(table, period)
    if "time" not in table.roles and (named or "count" not in table.roles):
        if named or hints.says_failures(table.name(count)):
            return {"period": period, "count": count}
        trouble = f"{table.label(count)} is a count beside evenly spaced times"
        raise choose(table, trouble, count_readings(period, count), count)
    if "count" in table.roles:
        table.account.warnings.append(
            "took the failures to come at each row's very time; if they came since the row "
            f"before, give {table.naming('upper', period)}"
        )
    return None


def build(table: Table) -> Counts:
    """The intervals of each system must not overlap."""
    roles, account = table.roles, table.account
    if "count" not in roles or not {"upper", "period"} & roles.keys():
        raise ValueError(
            f"events need a column of times ({flag('time_column')}), or intervals with their "
            f"ends and failures ({flag('upper_column')} and {flag('count_column')})"
        )
    unused = ("gaps", "sort", "end", "status_column", "failure_value", "suspension_value")
    table.refuse_options("to grouped counts", *unused)
    if "status" in roles:
        ignore = table.ignoring(roles["status"])
        raise ValueError(f"grouped counts have no status: read them as lifetimes, or give {ignore}")
    system = table.group.astype(np.int64)
    if "system" in roles:
        codes, names = table.systems()
        system = np.unique(system * len(names) + codes, return_inverse=True)[1]
    failures = read_failures(table, system)
    start, end = read_periods(table, system, failures)
    table.refuse_several_starts(system)
    last = "period" if "period" in roles else "upper"
    table.fault(np.isinf(end), last, "has no end")
    table.fault(end <= start, last, lambda row: f"is not after its start, {start[row]:.10g}")
    rows = np.lexsort((start, system))
    first = starts_run(system[rows])
    step = np.where(first, 0.0, start[rows] - np.roll(end[rows], 1))
    why = f"is inside another interval; for several systems, give {flag('system_column')}"
    table.fault(rows[step < 0], "lower" if "lower" in roles else last, why)
    if (step > 0).any():
        row = table.row_numbers(rows[step > 0][0])
        account.warnings.append(f"the ages between intervals, as before row {row}, go unobserved")
    first, rows = first[table.sound[rows]], rows[table.sound[rows]]
    account.layout, account.truncation = "grouped counts", "time"
    account.units, account.failures = int(first.sum()), int(failures[rows].sum())
    account.late_entries = int(np.count_nonzero(start[rows[first]]))
    account.end = float(end[rows].max()) if rows.size else None
    return Counts(start[rows], end[rows], failures[rows], table.group[rows])


_ROLES = ("period", "lower", "upper", "count", "status", "system", "start_date")
LAYOUT = Layout("grouped counts", recognise, _ROLES, build)
