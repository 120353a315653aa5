"""Which column holds what: by the options, then by name, and never by a guess."""

import re
from typing import NamedTuple

import numpy as np

from bayesrel_jax.files import vocabulary as words
from bayesrel_jax.files.account import Account
from bayesrel_jax.files.cells import Grid
from bayesrel_jax.files.dates import is_date
from bayesrel_jax.files.header import Body, is_value
from bayesrel_jax.files.numbers import is_number
from bayesrel_jax.files.options import ColumnName, Options, flag, quote, several

_SAMPLED_ROWS = 200  # half from the top and half spread evenly: they show what a column is like
_OVERRIDES = ("time", "status", "count", "system", "cause", "lower", "upper", "entry", "start_date")
# Names that fill one role, and differ in what they say about it.
_SAME_ROLE = {
    "failed": "status",
    "censored": "status",
    "failures": "count",
    "start": "lower",
    "end": "upper",
}
_NOT_READ = {"events": ("cause", "candidate"), "lifetimes": ()}


class Roles(NamedTuple):
    """The positions of the column for each role, the candidate causes, and those to `ignore`."""

    columns: dict[str, int]
    candidates: list[int]
    ignored: set[int]


def label(names: list[str], index: int) -> str:
    """A column as messages name it."""
    return f"column {quote(names[index]) if names[index] else index + 1}"


def find_column(names: list[str], wanted: ColumnName, option: str) -> int:
    """The position of the column that an option names."""
    text = str(wanted).strip()
    found = [at for at, name in enumerate(names) if name and name == text]
    found = found or [at for at, n in enumerate(names) if n and words.fold(n) == words.fold(text)]
    if not found and text.isdecimal() and 1 <= int(text) <= len(names):
        found = [int(text) - 1]
    if len(found) == 1:
        return found[0]
    listed = ", ".join(quote(name) if name else str(at) for at, name in enumerate(names[:30], 1))
    trouble = "names several columns, so give a position" if found else "is none of the columns"
    raise ValueError(f"{flag(option, wanted)} {trouble}: {listed}")


def assign_roles(
    grid: Grid, body: Body, options: Options, account: Account, kind: str, by: ColumnName | None
) -> Roles:
    """Give each column its role in reading `kind`, "events" or "lifetimes"."""
    names, half = body.names, _SAMPLED_ROWS // 2
    spread = np.linspace(0, len(body.rows) - 1, half).astype(int)
    sampled = body.rows[np.union1d(np.arange(min(half, len(body.rows))), spread)]
    samples = [list(filter(None, grid.column(at, sampled).texts())) for at in range(grid.width)]
    given = {f"{role}_column": getattr(options, f"{role}_column") for role in _OVERRIDES}
    columns = {
        option.removesuffix("_column"): find_column(names, name, option)
        for option, name in (given | {"by": by}).items()
        if name is not None
    }
    if "by" in columns and columns.get("system") == columns["by"]:
        del columns["system"]
    if len(set(columns.values())) < len(columns):
        raise ValueError("the options give one column two roles")
    ignored = {find_column(names, name, "ignore") for name in several(options.ignore)}
    free = [at for at in range(grid.width) if at not in ignored and at not in columns.values()]
    named = {at: words.role_of(names[at]) for at in free}
    _drop_unit_column(named, names, samples, account)
    candidates = [at for at in named if named[at] == "candidate" and kind == "lifetimes"]
    _assign_by_name(columns, named, names, samples, kind)
    unknown = [at for at in named if named[at] is None and samples[at]]
    if kind == "lifetimes":
        _refuse_wide_suspensions(unknown, names, samples)
    if not {"time", "lower", "upper"} & columns.keys():
        _assign_lone_time(columns, unknown, names, samples, account)
    for at in unknown:
        if at not in columns.values():
            _examine(at, columns, names, samples[at], account, kind)
    candidates = [] if "cause" in columns and options.cause_column else candidates
    return Roles(columns, candidates, ignored)


def _refuse_wide_suspensions(free: list[int], names: list[str], samples: list[list[str]]) -> None:
    """A column of the suspensions' own times or counts would be lost beside the failures'."""
    wide = r"suspensions|survivor|unfailed|\bcensored$|^(tts|(number |units )?(removed|withdrawn))$"
    for at in free:
        numbers = set(filter(is_number, samples[at])) - {"0", "1"}
        if re.search(wide, words.fold(names[at])) and numbers:
            raise ValueError(
                f"{label(names, at)} seems to hold suspensions: give them rows of their own, with "
                f"a status column, or give {flag('ignore', names[at])}"
            )


def _drop_unit_column(
    named: dict[int, str | None], names: list[str], samples: list[list[str]], account: Account
) -> None:
    """Take the unit of time from a column such as "unit", which is then no system's name."""
    for at in list(named):
        units = {words.UNITS.get(text.lower()) for text in samples[at]}
        about_units = re.fullmatch(r"(time )?units?|uom", words.fold(names[at]))
        if about_units and units and None not in units:
            if len(units) > 1:
                raise ValueError(f"{label(names, at)} holds several units of time: convert to one")
            account.time_unit = units.pop()
            del named[at]


def _assign_by_name(
    columns: dict[str, int],
    named: dict[int, str | None],
    names: list[str],
    samples: list[list[str]],
    kind: str,
) -> None:
    claims: dict[str, list[int]] = {}
    for at, role in named.items():
        dated = any(map(is_date, samples[at][:5]))
        if role in ("start", "end") and dated and "failures" not in named.values():
            role = "start_date" if role == "start" else "date"
        if role == "failed" and dated:
            role = "date"
        if role in ("failed", "status") and len(samples[at]) > 2 and _is_index(samples[at], 1):
            continue  # "Failure" or "Event" over 1, 2, 3, ...
        repeats = len(set(samples[at])) < len(samples[at])
        if words.fold(names[at]) in ("id", "i") and repeats and kind == "events":
            role = "system" if "system" not in named.values() else None
        if role and role != "candidate" and role not in _NOT_READ[kind]:
            claims.setdefault(_SAME_ROLE.get(role, role), []).append(at)
    # Ages are preferred to gaps, and both to dates.
    times = claims.pop("time", []), claims.pop("gap", []), claims.pop("date", [])
    if times[2] and any(":" in text and not is_date(text) for t in times[0] for text in samples[t]):
        times = (times[0] + times[2], [], [])  # a time of day, perhaps, and no duration
    if len(claims.get("status", [])) > 1:  # beside a status, "event" may describe what happened
        terms = words.STATUSES.keys() | words.YES | words.NO
        coded = [at for at in claims["status"] if terms & set(map(words.fold, samples[at]))]
        claims["status"] = coded or claims["status"]
    intervals = {"lower", "upper"} <= claims.keys() | columns.keys()
    if found := times[0] or times[1] or ([] if intervals else times[2]):
        claims["time"] = found
    if {"lower", "upper"} <= columns.keys():
        claims.pop("time", None)
    for role, found in claims.items():
        if role in columns or (role == "system" and kind == "lifetimes" and len(found) > 1):
            continue
        if len(found) > 1:
            rivals = " and ".join(f"{quote(names[at])} (column {at + 1})" for at in found[:5])
            what = role.replace("_", " ")
            raise ValueError(f"{rivals} may each hold the {what}: give {flag(f'{role}_column')}")
        sample = samples[found[0]]
        if role == "count" and "time" in claims and len(sample) > 3 and _is_index(sample, 1):
            raise _doubt(names, found[0], "count", "may count units or number the rows")
        columns[role] = found[0]


def _doubt(names: list[str], at: int, role: str, why: str) -> ValueError:
    name = names[at] or at + 1
    return ValueError(
        f"{label(names, at)} {why}: give {flag(f'{role}_column', name)} if it is a {role}, or "
        f"{flag('ignore', name)} if not"
    )


def _is_index(sample: list[str], *firsts: int) -> bool:
    """Whether a column merely numbers the rows."""
    top = sample[: _SAMPLED_ROWS // 2]
    return any(top == [str(k + first) for k in range(len(top))] for first in firsts or (0, 1))


def _assign_lone_time(
    columns: dict[str, int],
    unknown: list[int],
    names: list[str],
    samples: list[list[str]],
    account: Account,
) -> None:
    """With no name for it, the time is the only column of values, if there is just one."""
    valued = [at for at in unknown if any(map(is_value, samples[at]))]
    if len(valued) > 1 and any(names):
        numbering = r"|#|i|id|index|no|nr|number|obs|row|rank|unnamed 0|failure( no| number)?"
        valued = [
            at
            for at in valued
            if not (_is_index(samples[at]) and re.fullmatch(numbering, words.fold(names[at])))
        ]
    if sum(map(bool, samples)) == 1:  # a lone column under a title such as "Failures"
        lone = next(at for at, sample in enumerate(samples) if sample)
        if words.role_of(names[lone]) in ("failures", "failed"):
            columns.pop("count", None), columns.pop("status", None)
            valued = [lone]
    if len(valued) != 1:
        present = [label(names, at) for at, sample in enumerate(samples) if sample][:10]
        raise ValueError(
            f"no column is clearly the time ({', '.join(present)}): name it 'time' in a header, "
            f"or give {flag('time_column')}"
        )
    columns["time"] = valued[0]
    if names[valued[0]] and sum(map(bool, samples)) > 1:
        account.warnings.append(
            f"took {label(names, valued[0])} for the time, as no other column of numbers could be"
        )


def _examine(
    at: int,
    columns: dict[str, int],
    names: list[str],
    sample: list[str],
    account: Account,
    kind: str,
) -> None:
    """Stop at an unknown column that would change the answer, if it is what it looks like."""
    values = {words.fold(text) for text in sample}
    statuses = sum(words.fold(text) in words.STATUSES for text in sample) > 0.8 * len(sample)
    flags = values <= words.YES | words.NO | {"x", "+", "*"} and values != {"1"}
    coded = values <= {"-1", "0", "1", "2"} and "0" in values
    numbers_rows = _is_index(sample) and (len(sample) > 2 or (not names[at] and any(names)))
    if numbers_rows:
        return
    if "status" not in columns:
        # Single letters may be grades or sizes, unless the header hints at a status.
        hinted = re.search(r"^$|stat|cens|susp|fail|event", names[at], re.I)
        failing = [value for value in values if words.STATUSES.get(value) == words.FAILURE]
        if statuses and (hinted or any(len(value) > 1 for value in failing)):
            columns["status"] = at
            return
        if statuses or flags or coded:
            raise _doubt(names, at, "status", "looks like a status")
        twofold = kind == "lifetimes" and len(values) == 2 and not any(map(is_value, sample))
        if twofold and re.search(r"stat(us|e)|cens|susp|flag|outcome|result", names[at], re.I):
            raise _doubt(names, at, "status", "looks like a status")
        planned = any(re.match(r"prevent(at)?ive|scheduled|planned", value) for value in values)
        if twofold or planned or (failing and (len(values) < 4 or failing != ["f"])):
            account.warnings.append(
                f"took every row for a failure; if {label(names, at)} says otherwise, give "
                f"{flag('status_column')}"
            )
    fitted = re.search(r"\b(install(ed|ation)?|fitted|initial|start)\b", words.fold(names[at]))
    if fitted and words.unit_of(names[at]) and values != {"0"} and any(map(is_number, sample)):
        account.warnings.append(
            f"ignored {label(names, at)}; if ages count from that reading, subtract it first"
        )
    whole = all(value.isdecimal() for value in values) and values != {"1"}
    if whole and "count" not in columns and words.suggests_count(names[at]):
        raise _doubt(names, at, "count", "looks like a count")
    # Counts repeat and include 1; serial numbers and loads do not.
    countlike = whole and "1" in values and len(values) < len(sample)
    if "count" not in columns and (countlike or (not names[at] and any(map(is_value, sample)))):
        account.warnings.append(
            f"ignored {label(names, at)}; if it is a count, give {flag('count_column')}"
        )
