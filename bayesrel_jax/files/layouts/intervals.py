"""The two ends of the interval that holds each failure, as in Minitab, JMP and R."""

import numpy as np

from bayesrel_jax.files import patterns
from bayesrel_jax.files import vocabulary as words
from bayesrel_jax.files.advice import Reading, choose
from bayesrel_jax.files.ages import read_ages
from bayesrel_jax.files.cells import Vector
from bayesrel_jax.files.layouts.base import OF_A_UNIT, Claim, Layout
from bayesrel_jax.files.lifetimes import Observations
from bayesrel_jax.files.options import flag
from bayesrel_jax.files.roles import time_columns
from bayesrel_jax.files.statuses import read_statuses, speaks_of_intervals
from bayesrel_jax.files.table import Table
from bayesrel_jax.files.vocabulary import FAILURE, LEFT, START, SUSPENSION

_STARTS = "it starts the interval that holds the failure"
_ENTRY = "it is the age at which the unit came under observation"


def recognise(table: Table) -> Claim | None:
    """Columns for the ends. "start" and "end" may mean more than that, so they need evidence."""
    lower, upper = table.find("lower"), table.find("upper")
    time = next(iter(time_columns(table)), table.find("time"))
    start = lower is not None and table.named.get(lower) == "start"
    end = upper is not None and table.named.get(upper) == "end"
    if lower is None and (upper is None or (end and time is None)):
        return None
    if lower is not None and start and not (time is None and _are_intervals(table, lower, upper)):
        readings = [Reading({"entry": lower}, _ENTRY), Reading({"lower": lower}, _STARTS)]
        if table.find("entry") is not None:
            del readings[0]
        raise choose(table, f"{table.label(lower)} may mean several things", readings, lower)
    if upper is not None and end and lower is None:
        trouble = f"{table.label(upper)} may end the interval that holds the failure"
        raise choose(table, trouble, [Reading({"upper": upper}, "it does")], upper)
    if lower is not None and upper is not None and time is not None and "time" not in table.roles:
        ages, ends = table.glance.numbers(time), table.glance.numbers(lower)
        if ages is not None and ends is not None:  # it is then judged like any other free column
            below = patterns.never_above(ages, np.where(ends > 0, ends, np.nan))
            return {"lower": lower, "upper": upper} if below else {}
    return {}


def _are_intervals(table: Table, lower: int, upper: int | None) -> bool:
    """Whether the rows hold what only intervals have: open or equal ends, or counts of failures."""
    if upper is None:
        return False
    status, count = table.find("status"), table.find("count")
    if status is None and count is not None and words.role_of(table.name(count)) == "failures":
        return True
    if "upper" in table.roles and status is None:
        return True
    starts, ends = table.glance.numbers(lower), table.glance.numbers(upper)
    if starts is None or ends is None or speaks_of_intervals(table):
        return True
    if not (np.isfinite(starts) & np.isfinite(ends)).all():
        return True
    equal = starts == ends
    if status is not None:  # the suspensions, whichever they are, must all have equal ends
        codes = table.glance.codes(status)
        return bool(codes.any() and (np.bincount(codes, ~equal) == 0).any())
    as_in_r = words.role_of(table.name(lower)) == "time"
    return bool(as_in_r or equal.any() or (count is not None and patterns.tiles(starts, ends)))


def build(table: Table) -> Observations:
    """A blank is an open end, and equal ends are an exact time, unless a status says otherwise."""
    roles = table.roles
    if len({"lower", "upper", "time"} & roles.keys()) != 2:
        raise ValueError(
            f"give either {flag('lower_column')} and {flag('upper_column')}, or a time and "
            f"{flag('ignore')} for the others"
        )
    table.account.layout = "intervals"
    table.refuse_options("to intervals", "end")
    first, last = (role if role in roles else "time" for role in ("lower", "upper"))
    statuses = read_statuses(table)
    lower, upper = (read_ages(table, role, open_ended=True).values for role in (first, last))
    table.fault(np.isnan(lower) & np.isnan(upper), first, "leaves both ends of the interval open")
    table.fault(upper < lower, last, lambda row: f"is below the lower end, {lower[row]:.10g}")
    if statuses is None:
        failed = ~np.isnan(upper)
    else:
        table.fault(statuses == START, "status", "is no status for a lifetime")
        failed = statuses != SUSPENSION
        lower, upper = _with_statuses(table, statuses, lower, upper)
    upper = np.where(np.isnan(upper), lower, upper)
    return Observations(np.nan_to_num(lower), failed, upper, table.counts())


def _with_statuses(
    table: Table, statuses: Vector, lower: Vector, upper: Vector
) -> tuple[Vector, Vector]:
    """The ends as the statuses qualify them. A row where the two disagree is a fault."""
    failed, left = statuses != SUSPENSION, statuses == LEFT
    chosen = table.options.lower_column is not None and table.named_as("upper") != "upper"
    if "upper" not in table.roles:  # the last inspection, and the time of the row's status
        why = "leaves the failure's interval open: write 0, or the time again if it is exact"
        table.fault(np.isnan(lower) & (statuses == FAILURE), "lower", why)
    elif "lower" not in table.roles or table.named_as("lower") == "time":
        # An upper end only where one is needed.
        upper = np.where(np.isnan(upper) & (statuses == FAILURE), lower, upper)
    if "upper" not in table.roles or chosen:
        lower = np.where(failed | np.isnan(upper), lower, upper)
    # Beside "left" or "right", one time is enough, in either column or in both.
    single = np.isnan(lower) | np.isnan(upper) | (lower == upper)
    time = np.fmax(lower, upper)
    lower = np.where(single & left, 0.0, np.where(single & ~failed, time, lower))
    upper = np.where(single & left, time, upper)
    agrees = np.where(failed, ~np.isnan(upper), single | (upper == lower)) & ~(left & (lower > 0))
    why = "disagrees with the row's interval"
    if table.named_as("lower") in ("start", "time") and not chosen:
        why += f": if the first end is the age at entry, give {table.naming('entry', 'lower')}"
    table.fault(~agrees, "status", why)
    return lower, upper


_ROLES = ("lower", "upper", "time", "status", "count", *OF_A_UNIT)
LAYOUT = Layout("intervals", recognise, _ROLES, build)
