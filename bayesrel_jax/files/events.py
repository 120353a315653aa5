"""A table's rows as the failure histories of repairable systems."""

import dataclasses

import numpy as np

from bayesrel_jax.data.events import Events
from bayesrel_jax.data.fleet import Fleet
from bayesrel_jax.files import limits
from bayesrel_jax.files import vocabulary as words
from bayesrel_jax.files.ages import Ages, read_ages, warn_of_unlabelled_total
from bayesrel_jax.files.batches import Batch, Runs, sort_by, stacked
from bayesrel_jax.files.cells import Vector, rows_of
from bayesrel_jax.files.dates import parse_dates
from bayesrel_jax.files.options import flag
from bayesrel_jax.files.statuses import read_statuses, refuse_denied_failures
from bayesrel_jax.files.table import Table


@dataclasses.dataclass
class Histories:
    """The failures and the systems of a table's good groups, both sorted by group."""

    times: Vector  # ascending within each system
    system: Vector  # of each failure
    ends: Vector  # of each system
    timed: Vector  # whether the file or an option gave that end
    group: Vector  # of each system

    def whole(self) -> Events | Fleet:
        """The data of a table that is one group."""
        if len(self.ends) > 1:
            return Fleet.from_rows(self.times, self.system, self.ends)
        end = self.ends[0] if self.timed[0] else None
        return Events(self.times, end, count=None if self.times.size else 0)

    def batches(self, groups: int) -> list[Batch]:
        """`Events` for groups of one system, by kind of truncation, and `Fleet` for the rest."""
        alone = len(self.group) == groups and (self.group == np.arange(groups)).all()
        failures = Runs(self.system if alone else self.group[self.system], groups)
        systems = Runs(self.group, groups)
        timed = np.bincount(self.group, self.timed, groups) > 0
        found = []
        for by_time in (False, True):
            for members, width in failures.buckets((systems.sizes == 1) & (timed == by_time)):
                ends, count = self.ends[systems.begins[members]], failures.sizes[members]
                padded = failures.filled(self.times, members, width, ends)
                end = ends if by_time else None
                data = stacked(Events([1.0]), times=padded, end=end, count=count.astype(float))
                found.append(Batch(members, data))
        for alike, most in systems.buckets(systems.sizes > 1):
            for members, width in failures.buckets(np.isin(np.arange(groups), alike)):
                slots, present = systems.padded(members, most)
                first = systems.begins[members]
                system = failures.filled(self.system, members, width, first) - first[:, None]
                data = stacked(
                    Fleet.from_rows([1.0], [0], [1.0]),
                    times=failures.filled(self.times, members, width, self.ends[first]),
                    system=system.astype(np.int32),
                    ends=np.where(present, self.ends[slots], 0.0),
                    _real=np.arange(width) < failures.sizes[members, None],
                )
                found.append(Batch(members, data))
        return found


def read_histories(table: Table) -> Histories:
    """Read a table with one row for each failure, and perhaps one for each system's end."""
    _refuse_other_layouts(table)
    options, account = table.options, table.account
    gaps = options.gaps or (table.named_as("time") == "gap" and not options.sort)
    account.layout = "gaps" if gaps else "failure times"
    system, group, names = _systems(table)
    ages = read_ages(table, "time", open_ended="upper" in table.roles)
    times = ages.values
    table.refuse_several_starts(system)
    if gaps and table.holds_dates("time"):
        raise ValueError(f"{table.label('time')} holds dates, which cannot be gaps")
    failed, closing = _kinds_of_row(table, times)
    counts = table.counts() if "count" in table.roles else None
    if counts is not None:
        table.fault(closing & (counts > 1), "count", "counts systems that end: give each a row")
        table.fault(failed & (counts == 0), "count", "counts no failure")
    warn_of_unlabelled_total(table, times)
    if gaps:
        rows = sort_by(system, np.flatnonzero(failed | closing))
        early = closing[rows[:-1]] & (system[rows[:-1]] == system[rows[1:]])
        table.fault(rows[:-1][early], "status", "ends observation, but more gaps follow it")
        times[rows] = Runs(system[rows], len(group)).cumulative_sum(times[rows])
        table.fault(np.isinf(times), "time", "makes the total too large")
    table.fault(failed & (times == 0), "time", "puts a failure at age 0, but it must come later")
    ends = _ends(table, ages, system, closing, len(group))
    rows = sort_by(system, np.flatnonzero(failed))
    owner, ordered = system[rows], times[rows]
    runs = Runs(owner, len(group))
    if ((ordered[1:] < ordered[:-1]) & (owner[1:] == owner[:-1])).any():
        rows = _in_order(table, times, system, rows, runs, closing)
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
    table.fault(rows_of(ends == 0, system), "time", why)
    kept = table.good[group]
    if not kept.all():
        sound = kept[owner]
        rows, ordered, owner = rows[sound], ordered[sound], (np.cumsum(kept) - 1)[owner[sound]]
    if counts is not None:
        limits.check(int(counts[rows].sum()), limits.ROWS, "failures")
        ordered, owner = (np.repeat(x, counts[rows].astype(np.int64)) for x in (ordered, owner))
    account.units, account.failures = int(kept.sum()), len(ordered)
    if kept.any():
        share = timed[kept].mean()
        account.truncation = "time" if share == 1 else "mixed" if share else "failure"
        account.end = float(ends[kept].max())
    if not table.grouped and len(group) > 1:
        account.systems = names.tolist()
        if not timed.all():
            account.notes.append("a system with no end of its own stops at its last failure")
    return Histories(ordered, owner, ends[kept], timed[kept], group[kept])


def _refuse_other_layouts(table: Table) -> None:
    table.refuse_options("to events", "cause_column", "entry_column")
    if table.named_as("count") == "failures" and table.options.count_column is None:
        raise ValueError(
            f"{table.label('count')} may count the failures at each time, or since the time "
            f"before: give {flag('count_column', table.name('count'))} for the first, or "
            f"{flag('upper_column', table.name('time'))} for the second"
        )
    for role in {"lower", "entry"} & table.roles.keys():
        why = "starts observation late, and only grouped counts (start, end, failures) can"
        table.fault(table.numbers(role, open_ended=True) > 0, role, why)


def _systems(table: Table) -> tuple[Vector, Vector, Vector]:
    """Each row's system, each system's group (ascending), and the systems' names."""
    if "system" not in table.roles:
        return table.group, np.arange(len(table.good)), table.group_names
    codes, names = table.systems()
    if not table.grouped:
        if len(names) == table.size > 2 and not {"status", "upper"} & table.roles.keys():
            table.account.warnings.append(
                f"each row of {table.label('system')} is a system of its own; if the column only "
                f"numbers the failures, give {flag('ignore', table.name('system') or None)}"
            )
        return codes, np.zeros(len(names), np.intp), names
    pairs, system = np.unique(table.group.astype(np.int64) * len(names) + codes, False, True)
    return system, pairs // len(names), names


def _kinds_of_row(table: Table, times: Vector) -> tuple[Vector, Vector]:
    """Which rows are failures, and which end their system's observation."""
    statuses = read_statuses(table)
    if statuses is None:
        return ~np.isnan(times), np.zeros(table.size, bool)
    # Some programs open each history with "S", for start, at age 0.
    opening = (times == 0) & ((statuses == words.START) | (statuses == words.SUSPENSION))
    if table.account.layout == "gaps":
        opening &= statuses == words.START
    table.account.skip(table.row_numbers(opening), "the start of observation, at age 0")
    failed, closing = statuses == words.FAILURE, (statuses == words.SUSPENSION) & ~opening
    why = "is neither a failure nor the end of observation, which must start at age 0"
    table.fault(~(failed | closing | opening), "status", why)
    table.fault(failed & np.isnan(times), "time", "is no time for a failure")
    return failed, closing & ~np.isnan(times)


def _ends(table: Table, ages: Ages, system: Vector, closing: Vector, systems: int) -> Vector:
    """Each system's end, or NaN: from its closing row, a column of ends, and the option."""
    ends = np.full(systems, np.nan)

    def adopt(stated: Vector, given: Vector, role: str, why: str) -> None:
        rows = np.flatnonzero(given)[::-1]
        unset = rows[np.isnan(ends[system[rows]])]
        ends[system[unset]] = stated[unset]
        table.fault(rows[stated[rows] != ends[system[rows]]], role, why)

    why = (
        f"is a second end for one system: name the systems with {flag('system_column')}, or, if "
        "the rows are units that are not repaired, read them as lifetimes"
    )
    if closing.any():
        adopt(ages.values, closing, "time", why)
        rows = np.flatnonzero(closing)
        if "system" not in table.roles:  # two systems that end together, and go unnamed
            table.fault(np.delete(rows, np.unique(system[rows], True)[1]), "time", why)
    if "upper" in table.roles:
        stated = read_ages(table, "upper", open_ended=True).values
        why = "differs from the end that another row gives this system"
        adopt(stated, ~np.isnan(stated), "upper", why)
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


def _in_order(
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
    for at in table.spare_columns("date"):
        dates = parse_dates(table.peek(at), table.options.date_order).seconds
        why = (
            f"does not rise with {table.label(at)}, as an age would: give {flag('gaps', True)} if "
            f"these are times between failures, {flag('time_column', table.name(at))} to use the "
            f"dates, or {flag('sort', True)} if they are ages"
        )
        table.fault(rows[:-1][older & (np.diff(dates[rows]) < 0)], "time", why)


def _refuse_unnamed_systems(table: Table, times: Vector, rows: Vector) -> None:
    """Times that ascend under each label of a column, but not overall, are of several systems."""
    for at in table.spare_columns(None):
        codes, labels = table.peek(at).distinct()
        ordered = sort_by(codes, rows)
        falls = (np.diff(times[ordered]) < 0) & (np.diff(codes[ordered]) == 0)
        if len(labels) < table.size and not falls.any():
            raise ValueError(
                f"{table.label(at)} looks like the system: give "
                f"{flag('system_column', table.name(at) or at + 1)} if it is, or "
                f"{flag('sort', True)} if the times are of one system"
            )
