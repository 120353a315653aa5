"""A table's rows as the lifetimes of independent units."""

import dataclasses
import re
import unicodedata

import numpy as np

from bayesrel_jax.data.lifetimes import Lifetimes
from bayesrel_jax.files import limits
from bayesrel_jax.files import vocabulary as words
from bayesrel_jax.files.ages import read_ages, warn_of_unlabelled_total
from bayesrel_jax.files.batches import Batch, Runs, sort_by, stacked
from bayesrel_jax.files.cells import Vector
from bayesrel_jax.files.options import flag, quote
from bayesrel_jax.files.statuses import read_statuses, refuse_denied_failures
from bayesrel_jax.files.table import Table
from bayesrel_jax.files.vocabulary import FAILURE, INTERVAL, LEFT, START, SUSPENSION

_MOST_CAUSES = 50  # a column with more distinct texts holds remarks
_UNKNOWN_CAUSE = words.MISSING | {"unknown", "masked", "undetermined", "unk"}


@dataclasses.dataclass
class Lives:
    """The fields of `Lifetimes` for the rows of a table's good groups, sorted by group."""

    fields: dict[str, Vector]
    group: Vector

    def whole(self) -> Lifetimes:
        """The data of a table that is one group."""
        return Lifetimes(**self.fields)

    def batches(self, groups: int) -> list[Batch]:
        """Batched `Lifetimes`, padded with copies of a group's last row at count 0."""
        runs, found = Runs(self.group, groups), []
        for members, width in runs.buckets(runs.sizes > 0):
            rows, real = runs.padded(members, width)
            leaves = {name: values[rows] for name, values in self.fields.items()}
            leaves["counts"] *= real
            found.append(Batch(members, stacked(Lifetimes([1.0]), **leaves)))
        return found


def read_lives(table: Table) -> Lives:
    """Read times with statuses, or intervals, with their counts, entry ages and causes."""
    _refuse_other_layouts(table)
    account, roles = table.account, table.roles
    statuses = read_statuses(table)
    if statuses is not None:
        table.fault(statuses == START, "status", "is no status for a lifetime")
    modes = table.labels("cause") if "cause" in roles and not table.candidates else None
    if statuses is None and modes is not None and not {"lower", "upper"} & roles.keys():
        statuses = _statuses_from_modes(table, *modes)
    if {"lower", "upper"} & roles.keys():
        account.layout = "intervals"
        table.refuse_options("to intervals", "end")
        times, failed, upper = _intervals(table, statuses)
    else:
        account.layout = "lifetimes"
        times, failed, upper = _exact(table, statuses)
    counts = table.counts()
    role = "upper" if "upper" in roles else "time"
    table.fault(failed & (upper == 0), role, "puts a failure at age 0, but it must come later")
    if "count" in roles:
        table.fault((table.total(counts) == 0)[table.group], "count", "leaves no unit at all")
    if table.named_as("count") == "failures" and table.options.count_column is None:
        why = f"is no failure: give {flag('status_column')} or {flag('count_column')} for it"
        if account.layout == "lifetimes" and statuses is None:
            table.fault(counts == 0, "count", why)
    _refuse_histories(table, failed)
    if "status" not in roles:
        refuse_denied_failures(table, failed)
    fields = {"times": times, "failed": failed, "counts": counts}
    inexact = failed & (upper > times)
    if (inexact & table.sound).any():
        fields["upper"] = upper
    if "entry" in roles:
        entry = np.nan_to_num(read_ages(table, "entry", open_ended=True).values)
        # A unit that failed before its first inspection was still working when it entered.
        fields["times"] = times = np.where(inexact & (times == 0) & (entry < upper), entry, times)
        table.fault(entry > times, "entry", "is later than its row's time")
        if (entry[table.sound] > 0).any():
            fields["entry"], account.truncation = entry, "left"
    causes = _candidates(table, failed) if table.candidates else _modes(table, modes, failed)
    if causes is not None:
        fields["causes"] = causes
    rows = sort_by(table.group, np.flatnonzero(table.sound)) if table.grouped else slice(None)
    counts = counts * table.sound
    account.units, account.failures = int(counts.sum()), int(counts[failed].sum())
    account.suspensions = account.units - account.failures
    account.interval_failures = int(counts[inexact].sum())
    if table.named_as("count") == "failures" and not account.suspensions:
        account.warnings.append("every unit failed; if some outlived the test, give them a row")
    return Lives({name: values[rows] for name, values in fields.items()}, table.group[rows])


def _refuse_other_layouts(table: Table) -> None:
    table.refuse_options("to lifetimes", "gaps", "system_column")
    roles, options = table.roles, table.options
    if table.named_as("by") == "cause" and options.ignore is None and "cause" not in roles:
        raise ValueError(
            f"{table.label('by')} holds causes, and a fit to one cause's rows would miss the units "
            "that failed otherwise: fit competing risks, or if these are separate samples, add "
            f"{flag('ignore', table.name('by'))}"
        )
    # "start" and "end" mean an interval beside "failures". Elsewhere they may mean more than that.
    start = table.named_as("lower") == "start" and options.lower_column is None
    end = table.named_as("upper") == "end" and options.upper_column is None
    tallied = table.named_as("count") == "failures" and not {"time", "status"} & roles.keys()
    if start and not tallied:
        name = table.name("lower")
        raise ValueError(
            f"{table.label('lower')} may be the age at entry or the start of the interval that "
            f"holds the failure: give {flag('entry_column', name)} or "
            f"{flag('lower_column', name)}, or {flag('ignore', name)}"
        )
    if end and "lower" not in roles and not tallied:
        if "time" in roles:
            name = table.name("upper")
            raise ValueError(
                f"{table.label('upper')} may end the interval that holds the failure: give "
                f"{flag('upper_column', name)} if so, or {flag('ignore', name)} if not"
            )
        roles["time"] = roles.pop("upper")
    bounds = {"lower", "upper", "time"} & roles.keys()
    if len(bounds) != 2 and bounds != {"time"}:
        raise ValueError(
            f"give either {flag('lower_column')} and {flag('upper_column')}, or a time and "
            f"{flag('ignore')} for the others"
        )


def _refuse_histories(table: Table, failed: Vector) -> None:
    """Cumulative ages of repaired systems are no lifetimes."""
    if not {"system", "status"} <= table.roles.keys() or table.named_as("time") == "gap":
        return
    alive = np.flatnonzero(~failed)
    states, labels = table.peek("status")[alive].distinct()
    ending = alive[np.array([words.fold(label) in ("e", "end") for label in labels], bool)[states]]
    if ending.size:
        codes, names = table.peek("system").distinct()
        repaired = np.bincount(codes, failed, len(names)) > 0
        why = (
            "ends the history of a system that failed and was repaired: read it as events, or if "
            f"each row is a separate unit, give {flag('ignore', table.name('system'))}"
        )
        table.fault(ending[repaired[codes[ending]]], "status", why)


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


def _intervals(table: Table, statuses: Vector | None) -> tuple[Vector, Vector, Vector]:
    first, last = (role if role in table.roles else "time" for role in ("lower", "upper"))
    lower, upper = (read_ages(table, role, open_ended=True).values for role in (first, last))
    no_lower, no_upper = np.isnan(lower), np.isnan(upper)
    table.fault(no_lower & no_upper, first, "leaves both ends of the interval open")
    table.fault(upper < lower, last, lambda row: f"is below the lower end, {lower[row]:.10g}")
    if statuses is None:
        return np.nan_to_num(lower), ~no_upper, np.where(no_upper, lower, upper)
    failed = statuses != SUSPENSION
    if last == "time":  # the last inspection, and the time of the row's status
        why = "leaves the failure's interval open: write 0, or the time again if it is exact"
        table.fault(no_lower & (statuses == FAILURE), first, why)
        lower = np.where(failed | no_upper, lower, upper)
    elif first == "time":  # an upper end only where one is needed
        upper = np.where(no_upper & np.isin(statuses, (FAILURE, LEFT)), lower, upper)
        lower = np.where(no_upper & (statuses == LEFT), 0.0, lower)
    no_upper = np.isnan(upper)
    agrees = np.where(failed, ~no_upper, no_upper | (upper == lower))
    agrees &= (statuses != LEFT) | ~(lower > 0)
    table.fault(~agrees, "status", "disagrees with the row's interval")
    return np.nan_to_num(lower), failed, np.where(no_upper, lower, upper)


def _statuses_from_modes(table: Table, codes: Vector, names: Vector) -> Vector:
    """With no status column, a mode such as "censored" marks a suspension."""
    folded = [words.fold(name) for name in names]
    # A single letter may be a mode's name.
    alive = np.array([len(w) > 1 and words.STATUSES.get(w) == SUSPENSION for w in folded])
    unclear = np.array([w in words.MISSING or w in ("0", "s", "removed") for w in folded])
    why = "may mark a suspension or a failure: add a status column, or write 'suspended'"
    table.fault(unclear[codes], "cause", why)
    for name, word in zip(names, folded, strict=True):
        if word in ("suspension", "right", "end"):  # each is also a part, or a place on one
            table.account.warnings.append(
                f"read {quote(name)} in {table.label('cause')} as no failure; if it is a mode, "
                "add a status column"
            )
    return np.where(alive[codes], SUSPENSION, FAILURE)


def _natural(name: str) -> list[tuple[int, int | str]]:
    """A sort key that puts "mode 2" before "mode 10"."""
    parts = re.findall(r"[0-9]{1,18}|[^0-9]+", unicodedata.normalize("NFKC", name).casefold())
    return [(0, int(part)) if part[0] in "0123456789" else (1, part) for part in parts]


def _modes(table: Table, modes: tuple[Vector, Vector] | None, failed: Vector) -> Vector | None:
    """One column a cause. "A|B" may be either, and a failure of unknown cause may be any."""
    if modes is None:
        return None
    codes, names = modes
    used = np.flatnonzero(np.bincount(codes[failed & table.sound], minlength=len(names)))
    parts = {
        at: [part.strip() for part in names[at].split("|") if part.strip()]
        for at in used
        if words.fold(names[at]) not in _UNKNOWN_CAUSE
    }
    spelled = {part.lower(): part for at in reversed(parts) for part in parts[at]}
    causes = sorted(spelled, key=_natural)
    if not causes or len(causes) > _MOST_CAUSES:
        held = f"over {_MOST_CAUSES} different texts" if causes else "no cause of a failure"
        table.account.notes.append(f"{table.label('cause')} holds {held}, and is not used")
        return None
    limits.check(len(causes) * table.size, limits.CELLS, "rows times causes")
    possible = np.ones((len(names), len(causes)), bool)
    for at, listed in parts.items():
        possible[at] = np.isin(causes, [part.lower() for part in listed]) | (not listed)
    if len(parts) < len(used):
        table.account.notes.append("a failure with no cause may be of any cause")
    table.account.causes = [spelled[cause] for cause in causes]
    return possible[codes] & failed[:, None]


def _candidates(table: Table, failed: Vector) -> Vector:
    """The columns `candidate_k`, each 1 where k may be the cause."""
    columns = sorted(table.candidates, key=lambda at: _natural(table.name(at)))
    flags = []
    for at in columns:
        codes, labels = table.cells(at).distinct()
        folded = [words.fold(label) for label in labels]
        yes = np.isin(folded, [*words.YES, "x"])
        known = yes | np.isin(folded, [*words.NO, "f"])
        table.fault(~known[codes] & (failed | (labels != "")[codes]), at, "is not 0 or 1")
        flags.append(yes[codes])
    causes = np.stack(flags, axis=1)
    why = "and the other candidates give this failure no possible cause"
    table.fault(failed & ~causes.any(axis=1), columns[0], why)
    names = [table.name(at) for at in columns]
    table.account.columns["candidates"] = ", ".join(names)
    table.account.causes = [words.fold(name).removeprefix("candidate").strip() for name in names]
    return causes & failed[:, None]
