"""Which column holds what, by its name. The options, and then the layout, have had their say."""

import itertools
import re
from collections.abc import Collection

import numpy as np

from bayesrel_jax.files import hints, patterns
from bayesrel_jax.files import vocabulary as words
from bayesrel_jax.files.advice import Reading, choose
from bayesrel_jax.files.calendar_labels import periods_of
from bayesrel_jax.files.dates import is_date
from bayesrel_jax.files.header import is_index, is_value
from bayesrel_jax.files.options import flag, quote
from bayesrel_jax.files.periods import is_period
from bayesrel_jax.files.table import Table

# Names that mean the two ends of a span only when both are there.
_PAIRS = {
    ("time", "time 2"): ("start", "end"),
    ("time left", "time right"): ("lower", "upper"),
    ("l", "u"): ("lower", "upper"),
    ("l", "r"): ("lower", "upper"),
    ("lb", "ub"): ("lower", "upper"),
}
_NUMBERING = r"|#|i|id|index|no|nr|number|obs|row|rank|unnamed 0|failure( no| number)?"


def name_columns(table: Table) -> None:
    """Fill in `table.named`: what the name of each free column says, in the light of its cells."""
    names, samples = table.names, table.glance.texts
    usual = {at: words.role_of(names[at]) for at in table.spare()}
    for at, role in usual.items():
        dated = any(map(is_date, samples[at][:5]))
        if role in ("start", "end") and dated and "failures" not in usual.values():
            role = "start_date" if role == "start" else "date"
        if role == "failed" and dated:
            role = "date"
        if role in ("failed", "status") and len(samples[at]) > 2 and is_index(samples[at], 1):
            role = "numbering"  # "Failure" or "Event" over 1, 2, 3, ...
        repeats = len(set(samples[at])) < len(samples[at])
        if words.fold(names[at]) in ("id", "i") and repeats and table.repairable:
            role = "system" if "system" not in usual.values() else None
        table.named[at] = role
    spelled = {" ".join(words.name_words(names[at])[0]): at for at in usual}
    for pair, roles in _PAIRS.items():
        ends = [table.glance.numbers(spelled[name]) for name in pair if name in spelled]
        if len(ends) < 2 or ends[0] is None or ends[1] is None:
            continue
        # A few rows out of order are refused later, as slips. Many make these two other columns.
        if np.mean(ends[0] > ends[1]) <= 0.2:
            table.named.update(zip((spelled[name] for name in pair), roles, strict=True))
    _take_unit_column(table)


def _take_unit_column(table: Table) -> None:
    """Take the unit of time from a column such as "unit", which is then no system's name."""
    for at in table.spare():
        units = {words.UNITS.get(text.lower()) for text in table.glance.texts[at]}
        about_units = re.fullmatch(r"(time )?units?|uom", words.fold(table.name(at)))
        if about_units and units and None not in units:
            units = {words.UNITS.get(text.lower()) for text in table.peek(at).distinct()[1]}
            if len(units - {None}) > 1:
                raise ValueError(f"{table.label(at)} holds several units of time: convert to one")
            table.account.time_unit = (units - {None}).pop()
            table.explained.add(at)


def assign_roles(table: Table, wanted: Collection[str]) -> None:
    """Give the free columns those of the `wanted` roles that are still open."""
    if "candidate" in wanted and table.options.cause_column is None:
        table.candidates = table.spare("candidate")
    _assign_by_name(table, wanted)
    if "time" in wanted and not {"time", "lower", "upper", "period"} & table.roles.keys():
        _assign_lone_time(table)
    for at in table.spare(None):
        if "status" in wanted and "status" not in table.roles and table.glance.texts[at]:
            _examine_for_status(table, at)


def _assign_by_name(table: Table, wanted: Collection[str]) -> None:
    roles, samples = table.roles, table.glance.texts
    claims = {role: table.spare(*words.names_for(role)) for role in wanted if role != "candidate"}
    if "time" in wanted:
        claims["time"] = time_columns(table)
    if len(claims.get("status", [])) > 1:  # beside a status, "event" may describe what happened
        terms = words.STATUSES.keys() | words.YES | words.NO
        coded = [at for at in claims["status"] if terms & set(map(words.fold, samples[at]))]
        claims["status"] = coded or claims["status"]
    if table.repairable and len(claims.get("system", [])) > 1:
        claims["system"] = _likeliest_systems(table, claims["system"])
    for role, found in claims.items():
        if not found or role in roles or (role == "system" and not table.repairable and found[1:]):
            continue
        if len(found) > 1:
            rivals = " and ".join(f"{quote(table.name(at))} (column {at + 1})" for at in found[:5])
            what = role.replace("_", " ")
            raise ValueError(f"{rivals} may each hold the {what}: give {flag(f'{role}_column')}")
        at, sample = found[0], samples[found[0]]
        if role == "count" and claims.get("time") and len(sample) > 3 and is_index(sample, 1):
            trouble = f"{table.label(at)} may count units or number the rows"
            raise choose(table, trouble, [Reading({"count": at}, "it is a count")], at)
        roles[role] = at


def _likeliest_systems(table: Table, columns: list[int]) -> list[int]:
    """A serial number beside a system's name is that system's, or else that of a failed part."""
    others = [at for at in columns if not re.match(r"serial|s ?n$", words.fold(table.name(at)))]
    if len(others) != 1:
        return columns
    named, rows = table.glance.codes(others[0]).max(), table.glance.size
    finest = table.glance.codes(*columns).max()
    return others if finest == named or finest + 1 >= 0.9 * rows else columns


def time_columns(table: Table) -> list[int]:
    """The columns with the best claim to be the time: ages, then gaps, then dates."""
    if "time" in table.roles:
        return [table.roles["time"]]
    if {"lower", "upper"} <= table.roles.keys() or "period" in table.roles:
        return []
    ages, gaps, dates = (table.spare(role) for role in ("time", "gap", "date"))
    samples = table.glance.texts
    if dates and any(":" in text and not is_date(text) for at in ages for text in samples[at]):
        return ages + dates  # a time of day, perhaps, and no duration
    intervals = table.find("lower") is not None and table.find("upper") is not None
    return ages or gaps or ([] if intervals else dates)


def _assign_lone_time(table: Table) -> None:
    """With no name for it, the time is the only column of values, if there is just one."""
    names, samples = table.names, table.glance.texts
    valued = [at for at in table.spare(None) if any(map(is_value, samples[at]))]
    if len(valued) > 1 and any(names):
        valued = [
            at
            for at in valued
            if not (is_index(samples[at]) and re.fullmatch(_NUMBERING, words.fold(names[at])))
            and hints.hint_of(names[at]) != hints.Hint.HARMLESS
        ]
    periods = [at for at in valued if hints.says_period(names[at]) and is_period(table, at)]
    valued = periods if len(periods) == 1 else valued
    filled = [at for at, sample in enumerate(samples) if sample and at not in table.explained]
    # A lone column may stand under a title such as "Failures".
    if len(filled) == 1 and words.role_of(names[filled[0]]) in ("failures", "failed"):
        table.roles.pop("count", None), table.roles.pop("status", None)
        valued = filled
    if len(valued) != 1 or _heads_period(names[valued[0]]):
        raise _no_time(table, filled, valued)
    table.roles["time"] = valued[0]
    if names[valued[0]] and len(filled) > 1:
        table.account.warnings.append(
            f"took {table.label(valued[0])} for the time, as no other column of numbers could be"
        )


def _heads_period(name: str) -> bool:
    period = periods_of([name])
    return period is not None and period.dated and not period.yearless


def _no_time(table: Table, filled: list[int], valued: list[int]) -> ValueError:
    trouble = f"no column is clearly the time ({', '.join(map(table.label, filled[:10]))})"
    if any(_heads_period(table.name(at)) for at in valued):
        return ValueError(
            f"{trouble}: a chart of returns needs the number shipped, and a column for each period"
        )
    valued = [at for at in valued if not hints.is_aside(table.name(at))] or valued
    readings = []
    if not table.repairable:
        readings = _uneven_pair(table, valued) + interval_readings(table, valued[:10])
    if not readings and "status" in table.roles:  # the later of two ages is that of the status
        valued.sort(key=lambda at: -_typical(table, at))
    readings = readings or [Reading({"time": at}, "that is the time") for at in valued[:5]]
    if not readings:
        return ValueError(f"{trouble}: name it 'time' in a header, or give {flag('time_column')}")
    return choose(table, trouble, readings, None)


def _typical(table: Table, at: int) -> float:
    values = table.glance.numbers(at)
    return 0.0 if values is None else float(patterns.finite(values).mean())


def _uneven_pair(table: Table, columns: list[int]) -> list[Reading]:
    """Two columns of unequal length as failures and suspensions, in either order."""
    values = [found for at in columns if (found := table.glance.numbers(at)) is not None]
    if len(columns) != 2 or len(values) != 2 or not patterns.are_uneven(*values):
        return []
    if patterns.surely_ends(*values):
        return []
    when = "they are the times of failures and of suspensions"
    pairs = itertools.permutations(columns)
    return [Reading({"time": first, "suspension_time": second}, when) for first, second in pairs]


def interval_readings(table: Table, columns: list[int]) -> list[Reading]:
    """Two of these columns as the ends of intervals, some open, and a third as the entry age."""
    values = {at: found for at in columns if (found := table.glance.numbers(at)) is not None}
    pairs = [
        (low, high)
        for low, high in itertools.permutations(values, 2)
        if patterns.never_above(values[low], values[high])
        and patterns.overlap(values[low], values[high])
        and len(patterns.finite(values[high])) < len(values[high])
    ]
    if not pairs:
        return []
    lower, upper = max(pairs, key=lambda pair: patterns.finite(values[pair[0]]).mean())
    ends = {"lower": lower, "upper": upper}
    others = [at for at in values if at not in (lower, upper)]
    entries = [at for at in others if patterns.never_above(values[at], values[lower])]
    when = "they are the ends of an interval"
    late = [Reading(ends | {"entry": at}, f"{when} and the age at entry") for at in entries[:1]]
    return late or [Reading(ends, when)]


def _examine_for_status(table: Table, at: int) -> None:
    """With no status yet, take an unknown column for it, or stop if it may be one."""
    name, sample = table.name(at), table.glance.texts[at]
    if is_index(sample) and (len(sample) > 2 or (not name and any(table.names))):
        return
    values = {words.fold(text) for text in sample}
    statuses = sum(words.fold(text) in words.STATUSES for text in sample) > 0.8 * len(sample)
    flags = values <= words.YES | words.NO | {"x", "+", "*"} and values != {"1"}
    coded = values <= {"-1", "0", "1", "2"} and "0" in values
    if coded and "2" in values and ("count" in table.roles or hints.is_aside(name)):
        return  # as likely a small count, which is judged with the other numbers
    # Single letters may be grades or sizes, unless the header hints at a status.
    hinted = re.search(r"^$|stat|cens|susp|fail|event", name, re.I)
    failing = [value for value in values if words.STATUSES.get(value) == words.FAILURE]
    if statuses and (hinted or any(len(value) > 1 for value in failing)):
        table.roles["status"] = at
        return
    twofold = not table.repairable and len(values) == 2 and not any(map(is_value, sample))
    named = re.search(r"stat(us|e)|cens|susp|flag|outcome|result", name, re.I)
    if statuses or flags or coded or (twofold and named):
        readings = [Reading({"status": at}, "it is a status")]
        if not table.repairable:
            readings.append(Reading({"found_failed": at}, "each unit was inspected only once"))
        if "2" in values:
            readings.append(Reading({"count": at}, "it is a count"))
        raise choose(table, f"{table.label(at)} looks like a status", readings, at)
    planned = any(re.match(r"prevent(at)?ive|scheduled|planned", value) for value in values)
    if twofold or planned or (failing and (len(values) < 4 or failing != ["f"])):
        table.account.warnings.append(
            f"did not read {table.label(at)}, and took every row for a failure; if it says "
            f"otherwise, give {table.naming('status', at)}"
        )
