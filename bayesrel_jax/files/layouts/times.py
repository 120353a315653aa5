"""A time for each row, with a status, or with a plus sign on the suspensions: 9, 13, 13+."""

import numpy as np

from bayesrel_jax.files import hints, patterns
from bayesrel_jax.files.ages import read_ages, warn_of_unlabelled_total
from bayesrel_jax.files.causes import statuses_from_modes
from bayesrel_jax.files.cells import Vector
from bayesrel_jax.files.layouts.base import OF_A_UNIT, Claim, Layout
from bayesrel_jax.files.lifetimes import Observations
from bayesrel_jax.files.options import flag
from bayesrel_jax.files.roles import time_columns
from bayesrel_jax.files.statuses import read_statuses
from bayesrel_jax.files.table import Table
from bayesrel_jax.files.vocabulary import INTERVAL, LEFT, START, SUSPENSION


def recognise(table: Table) -> Claim:
    """Any table. With no other time, a column such as "end" is the time."""
    ends = table.spare("end")
    return {"time": ends[0]} if len(ends) == 1 and not time_columns(table) else {}


def build(table: Table) -> Observations:
    """Failures at known times, suspensions, and failures before a time."""
    table.account.layout = "lifetimes"
    statuses = read_statuses(table)
    if statuses is not None:
        table.fault(statuses == START, "status", "is no status for a lifetime")
    elif "cause" in table.roles and not table.candidates:
        statuses = statuses_from_modes(table)
    times, failed, upper = _exact(table, statuses)
    counts = table.counts()
    if table.named_as("count") == "failures" and table.options.count_column is None:
        why = (
            f"is no failure: give {table.naming('upper', 'time')} if each row is a period, or else "
            f"{flag('status_column')} or {flag('count_column')} for it"
        )
        if statuses is None:
            table.fault(counts == 0, "count", why)
    _warn_of_inspections(table, times, failed, counts)
    return Observations(times, failed, upper, counts)


def _exact(table: Table, statuses: Vector | None) -> tuple[Vector, Vector, Vector]:
    if table.options.end is None and statuses is None:
        why = (
            f"is no time: if its unit has not failed, give {flag('end')} for when it was last seen"
        )
        table.fault(table.peek("time").blank & table.holds_dates("time"), "time", why)
    times, end = read_ages(table, "time", open_ended=table.options.end is not None)
    warn_of_unlabelled_total(table, times)
    running = np.isnan(times)
    if end is not None:
        # The end of the test is the age of each unit that has no time of its own.
        table.fault(times > end, "time", f"is after {flag('end')}")
        if not running.any():
            raise ValueError(
                f"{flag('end')} gives its age to units whose time is blank, and there are none: "
                "give each unit that survived a row with status S"
            )
        times = np.where(running, end, times)
        table.fault(times < 0, "time", f"is of a unit that started after {flag('end')}")
        table.account.notes.append("a unit with no time is suspended at the end")
    if statuses is None:
        return times, ~running, times
    table.fault(running & (statuses != SUSPENSION), "time", "is no time for a failure")
    why = f"needs an interval: give {flag('lower_column')} and {flag('upper_column')}"
    table.fault(statuses == INTERVAL, "status", why)
    return np.where(statuses == LEFT, 0.0, times), statuses != SUSPENSION, times


def _warn_of_inspections(table: Table, times: Vector, failed: Vector, counts: Vector) -> None:
    """Failures that come in heaps at a few ages were perhaps only found at those ages."""
    if "count" in table.roles and hints.says_period(table.name("time")) and failed.all():
        table.account.warnings.append(
            "took each failure to come at its row's very time; if the rows are periods, give "
            f"{table.naming('upper', 'time')}"
        )
    if "status" not in table.roles or not patterns.is_levels(times[: table.glance.size]):
        return
    ages = np.unique(times[failed])
    heaped = len(ages) > 1 and counts[failed].sum() >= 3 * len(ages)
    if heaped and ages[0] > 0 and np.isin(ages, times[~failed]).all():
        table.account.warnings.append(
            "failures share a few ages with suspensions; if each unit was inspected only once, "
            f"give {table.naming('found_failed', 'status')}"
        )


LAYOUT = Layout("lifetimes", recognise, ("time", "status", "count", *OF_A_UNIT), build)
