"""A row for each failure of a repairable system, and perhaps for its start and its end."""

import numpy as np

from bayesrel_jax.files import hints, limits, patterns
from bayesrel_jax.files import vocabulary as words
from bayesrel_jax.files.advice import choose
from bayesrel_jax.files.ages import Ages, read_ages, sampled_ages, warn_of_unlabelled_total
from bayesrel_jax.files.batches import Runs, sort_by
from bayesrel_jax.files.cells import Vector, rows_of
from bayesrel_jax.files.events import Histories, find_systems, summarised
from bayesrel_jax.files.layouts.base import Claim, Layout
from bayesrel_jax.files.options import flag
from bayesrel_jax.files.ordering import in_order
from bayesrel_jax.files.roles import time_columns
from bayesrel_jax.files.statuses import read_statuses, refuse_denied_failures
from bayesrel_jax.files.table import Table
from bayesrel_jax.files.unread import suspects
from bayesrel_jax.files.unread_events import count_readings, last_ages, possible_ends


def recognise(table: Table) -> Claim:
    """Any table. A column under any name may hold the end of each system's observation."""
    if table.find("upper") is not None or table.options.end is not None:
        return {}
    clocks = time_columns(table)
    if not clocks:  # of two columns with unknown names, one may be the time and one its end
        clocks = [at for at in table.spare(None) if not hints.is_aside(table.name(at))]
        clocks = clocks if len(clocks) == 2 else []
    found = [(clock, at) for clock in clocks[:5] for at in _end_columns(table, clock)]
    if len(found) != 1:
        return {}
    clock, at = found[0]
    told = table.account.notes if hints.says_end(table.name(at)) else table.account.warnings
    told.append(
        f"took {table.label(at)} for the end of each system's observation; if it is not, give "
        f"{table.ignoring(at)}"
    )
    if "time" not in table.roles and not table.named[clock]:
        table.account.warnings.append(f"took {table.label(clock)} for the time")
    return {"time": clock, "upper": at}


def _end_columns(table: Table, clock: int) -> list[int]:
    """The columns that hold ends beyond fair doubt. Those that only may are left to be judged."""
    found, columns = [], suspects(table, clock)
    times = sampled_ages(table, clock, clock) if columns else None
    if times is None:
        return []
    last = last_ages(table, clock, times)
    for suspect in columns:
        ends, name = possible_ends(table, suspect, last), table.name(suspect.at)
        if ends is None or hints.says_planned(name) or suspect.hint == hints.Hint.COUNT:
            continue
        # A column that is constant in several systems, and just beyond each one's last failure, is
        # seldom so by chance.
        several = 1 < len(ends) <= np.isfinite(times).sum() - 2 and np.isfinite(ends).all()
        ratios = patterns.finite(ends / last)
        near = ratios.size > 0 and np.median(ratios) <= 3 and np.nanmax(ends) <= 2 * np.nanmax(last)
        if hints.says_end(name) or (several and near):
            found.append(suspect.at)
    return found


def build(table: Table) -> Histories:
    """The times may be ages, dates or gaps. A system with no end stops at its last failure."""
    options, account, roles = table.options, table.account, table.roles
    if "time" not in roles:
        raise ValueError(f"events need a column of times: give {flag('time_column')}")
    if table.named_as("count") == "failures" and options.count_column is None:
        trouble = f"{table.label('count')} may mean two things"
        raise choose(table, trouble, count_readings(roles["time"], roles["count"])[::-1], None)
    gaps = options.gaps or (table.named_as("time") == "gap" and not options.sort)
    account.layout = "gaps" if gaps else "failure times"
    system, group, names = find_systems(table)
    statuses = read_statuses(table)
    ages = read_ages(table, "time", open_ended="upper" in table.roles)
    times = ages.values
    table.refuse_several_starts(system)
    if gaps and table.holds_dates("time"):
        raise ValueError(f"{table.label('time')} holds dates, which cannot be gaps")
    failed, opening, closing = _kinds_of_row(table, statuses, times, system)
    starts = _starts(table, times, system, opening, len(group))
    counts = table.counts() if "count" in table.roles else None
    if counts is not None:
        table.fault(closing & (counts > 1), "count", "counts systems that end: give each a row")
        table.fault(failed & (counts == 0), "count", "counts no failure")
    warn_of_unlabelled_total(table, times)
    if gaps:
        table.refuse_merged("time")
        if starts.any():
            raise ValueError("gaps cannot follow a late start: give the age at each failure")
        rows = sort_by(system, np.flatnonzero(failed | closing))
        marking = "status" if "status" in roles else "time"
        early = closing[rows[:-1]] & (system[rows[:-1]] == system[rows[1:]])
        table.fault(rows[:-1][early], marking, "ends observation, but more gaps follow it")
        times[rows] = Runs(system[rows], len(group)).cumulative_sum(times[rows])
        table.fault(np.isinf(times), "time", "makes the total too large")
    table.fault(failed & (times == 0), "time", "puts a failure at age 0, but it must come later")
    ends = _ends(table, ages, system, closing, len(group))
    rows = sort_by(system, np.flatnonzero(failed))
    owner, ordered = system[rows], times[rows]
    runs = Runs(owner, len(group))
    if ((ordered[1:] < ordered[:-1]) & (owner[1:] == owner[:-1])).any():
        rows = in_order(table, times, system, rows, runs, closing)
        ordered = times[rows]
    timed, last, failing = np.isfinite(ends), np.zeros(len(group)), runs.sizes > 0
    last[failing] = ordered[(runs.begins + runs.sizes - 1)[failing]]
    late = rows_of(last > ends, system)
    table.fault(
        late[failed[late] & (times[late] > ends[system[late]])],
        "time",
        lambda row: f"is a failure after the end of observation, {ends[system[row]]:.10g}",
    )
    if "status" not in table.roles:  # an earlier "test stopped" tells what a failure led to
        refuse_denied_failures(table, failed & (times == last[system]))
    ends = np.where(timed, ends, last)
    why = "leaves its system with no time under observation"
    if starts.any():
        table.fault(
            failed & (times <= starts[system]),
            "time",
            lambda row: f"is not after the start of observation, {starts[system[row]]:.10g}",
        )
    table.fault(rows_of(ends <= starts, system), "time", why)
    if counts is not None:
        repeats = (counts * table.sound)[rows]
        limits.check(int(repeats.sum()), limits.ROWS, "failures")
        ordered, owner = (np.repeat(x, repeats.astype(np.int64)) for x in (ordered, owner))
    if not table.grouped and len(group) > 1 and not timed.all():
        account.notes.append("a system with no end of its own stops at its last failure")
    return summarised(table, Histories(ordered, owner, ends, timed, group, starts), names)


def _kinds_of_row(
    table: Table, statuses: Vector | None, times: Vector, system: Vector
) -> tuple[Vector, Vector, Vector]:
    """Which rows are failures, which start their system's observation, and which end it."""
    if statuses is None:
        return ~np.isnan(times), np.zeros(table.size, bool), np.zeros(table.size, bool)
    opening = statuses == words.START
    if table.account.layout != "gaps":
        opening |= _opening_suspensions(table, times, system, statuses == words.SUSPENSION)
    at_zero = np.flatnonzero(opening)[times[opening] == 0]
    table.account.skip(table.row_numbers(at_zero), "the start of observation, at age 0")
    failed, closing = statuses == words.FAILURE, (statuses == words.SUSPENSION) & ~opening
    why = "is neither a failure nor the start or the end of observation"
    table.fault(~(failed | closing | opening), "status", why)
    timeless = np.isnan(times)
    table.fault(failed & timeless, "time", "is no time for a failure")
    table.fault(opening & timeless, "time", "is no time for the start of observation")
    return failed, opening, closing & ~timeless


def _opening_suspensions(table: Table, times: Vector, system: Vector, alive: Vector) -> Vector:
    """The rows where "S" is for start: at age 0, or first in its system beside an "E"."""
    opening, rows = alive & (times == 0), np.flatnonzero(alive)
    if "status" not in table.roles or not rows.size:
        return opening
    codes, labels = table.peek("status")[rows].distinct()
    lettered = np.array([words.fold(label) == "s" for label in labels])[codes]
    if lettered.any() and (opening.any() or not lettered.all()):
        first, last = (
            -patterns.largest_of_each(-times, system),
            patterns.largest_of_each(times, system),
        )
        rows = rows[lettered]
        opening[rows] |= (times[rows] == first[system[rows]]) & (times[rows] < last[system[rows]])
    return opening


def _starts(table: Table, times: Vector, system: Vector, opening: Vector, systems: int) -> Vector:
    """The age at which each system came under observation: from its opening row, or a column."""
    starts = np.full(systems, np.nan)
    why = "differs from the start that another row gives this system"
    _adopt(table, starts, system, np.flatnonzero(opening), times, "time", why)
    for role in ("lower", "entry"):
        if role in table.roles:
            stated = read_ages(table, role, open_ended=True).values
            _adopt(table, starts, system, np.flatnonzero(~np.isnan(stated)), stated, role, why)
    starts = np.nan_to_num(starts)
    if starts.any() and table.named_as("lower") == "start" and table.options.lower_column is None:
        table.account.warnings.append(
            f"took {table.label('lower')} for the age at which observation began; if ages count "
            "from that reading, subtract it first"
        )
    return starts


def _adopt(
    table: Table, known: Vector, system: Vector, rows: Vector, stated: Vector, role: str, why: str
) -> None:
    """Fill in `known` for each system from the first of its `rows`. The others must agree."""
    rows = rows[::-1]
    unset = rows[np.isnan(known[system[rows]])]
    known[system[unset]] = stated[unset]
    table.fault(rows[stated[rows] != known[system[rows]]], role, why)


def _ends(table: Table, ages: Ages, system: Vector, closing: Vector, systems: int) -> Vector:
    """Each system's end, or NaN: from its closing row, a column of ends, and the option."""
    ends = np.full(systems, np.nan)
    why = (
        f"is a second end for one system: name the systems with {flag('system_column')}, or, if "
        "the rows are units that are not repaired, read them as lifetimes"
    )
    if closing.any():
        rows = np.flatnonzero(closing)
        _adopt(table, ends, system, rows, ages.values, "time", why)
        if "system" not in table.roles:  # two systems that end together, and go unnamed
            table.fault(np.delete(rows, np.unique(system[rows], True)[1]), "time", why)
    if "upper" in table.roles:
        stated = read_ages(table, "upper", open_ended=True).values
        timeless = np.isnan(ages.values) & ~np.isnan(stated)
        if timeless.any() and "status" not in table.roles:
            repeated = np.bincount(system, ~np.isnan(stated)) > 1
            doubtful = table.row_numbers(timeless & repeated[system])
            table.account.skip(doubtful, "no time, and so no failure", warn=True)
        why = "differs from the end that another row gives this system"
        _adopt(table, ends, system, np.flatnonzero(~np.isnan(stated)), stated, "upper", why)
    if ages.end is not None:
        given = np.broadcast_to(ages.end, system.shape)
        why = f"ends observation at another time than {flag('end')} does"
        if systems == 1:
            table.fault(closing & (ages.values != given), "time", why)
        unset = np.isnan(ends)
        if not unset.all():
            table.account.notes.append(f"{flag('end')} applies only where the file gives no end")
        ends[system[unset[system]]] = given[unset[system]]
    return ends


_ROLES = ("time", "status", "count", "system", "lower", "upper", "entry", "start_date")
LAYOUT = Layout("events", recognise, _ROLES, build)
