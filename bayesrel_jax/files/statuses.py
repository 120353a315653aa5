"""Status columns. Words speak for themselves; what 0 and 1 mean is never guessed."""

from typing import Any

import numpy as np

from bayesrel_jax.files import vocabulary as words
from bayesrel_jax.files.cells import Vector, rows_of
from bayesrel_jax.files.options import flag, quote, several
from bayesrel_jax.files.table import Table
from bayesrel_jax.files.vocabulary import FAILURE, INTERVAL, LEFT, NO, SUSPENSION, UNKNOWN, YES

# R's `Surv(time, time2, event, type="interval")`.
_R_CODES = {"0": SUSPENSION, "1": FAILURE, "2": LEFT, "3": INTERVAL}


def read_statuses(table: Table, role: str = "status") -> Vector | None:
    """Each row's status, as a code of `vocabulary`: from its column, or a time such as "13+"."""
    marked = table.take_plus_signs()
    if role not in table.roles:
        table.refuse_options("without a status column", "failure_value", "suspension_value")
        return None if marked is None else np.where(marked, SUSPENSION, FAILURE)
    statuses = _column_of_statuses(table, role)
    if marked is not None:
        table.fault(marked & (statuses != SUSPENSION), role, "disagrees with the time's plus sign")
    return statuses


def speaks_of_intervals(table: Table) -> bool:
    """Whether some status says that a failure came before a time, or within an interval."""
    at = table.find("status")
    present = set() if at is None else set(map(words.fold, table.glance.texts[at]))
    return _has_r_codes(table, present) or any(
        words.STATUSES.get(word) in (LEFT, INTERVAL) for word in present
    )


def _has_r_codes(table: Table, present: set[str]) -> bool:
    named = "time2" in map(words.fold, table.names)
    return named and "3" in present and present <= _R_CODES.keys()


def _column_of_statuses(table: Table, role: str) -> Vector:
    codes, labels = table.cells(role).distinct()
    folded = [words.fold(label) for label in labels]
    meanings = _meanings(table, role, set(folded))
    statuses = np.array([meanings.get(word, UNKNOWN) for word in folded], np.int8)
    if (statuses == UNKNOWN).all() or _true_or_false(statuses, folded):
        _ask(table, role, [str(label) for label in labels[:6]], folded)
    why = (
        f"is not a known status: use F or S, or list it in {flag('failure_value')} or "
        f"{flag('suspension_value')}"
    )
    if _are_counts(folded):
        why += f"; if the column counts units, give {table.naming('count', role)}"
    table.fault(rows_of(statuses == UNKNOWN, codes), role, why)
    spelled = [
        f"{quote(label)} as {'no failure' if status == SUSPENSION else 'a failure'}"
        for label, word, status in zip(labels[:10], folded, statuses, strict=False)
        if status != UNKNOWN and words.STATUSES.get(word) != status
    ]
    if spelled:
        table.account.notes.append(f"in {table.label(role)}, read {', '.join(spelled)}")
    return statuses.take(codes)


def refuse_denied_failures(table: Table, failed: Vector) -> None:
    """Refuse rows that are taken for failures, while a remark or a mode says otherwise."""
    modes = [table.roles["cause"]] if "cause" in table.roles else []
    for at in [*table.spare(None, "cause"), *modes]:
        cells = table.peek(at)
        rows = np.flatnonzero(failed & (cells.byte() > ord("9")))
        if not rows.size:
            continue
        codes, texts = cells[rows].distinct()
        # Serial numbers, which may all differ, are neither a word nor several.
        worded = np.flatnonzero(np.strings.isalpha(texts) | (np.strings.find(texts, " ") >= 0))
        denied = np.zeros(len(texts), bool)
        denied[worded] = [bool(words.DENIAL.search(text)) for text in texts[worded].tolist()]
        why = (
            "seems to say that this row is no failure: add a status column of F and S, or give "
            f"{table.ignoring(at)}"
        )
        table.fault(rows[denied[codes]], at, why)


def _true_or_false(statuses: Vector, folded: list[str]) -> bool:
    """Whether the column is of true and false, in which "F" is false."""
    return "t" in folded and statuses[folded.index("t")] == UNKNOWN and set(folded) <= {"t", "f"}


def _given(value: Any) -> set[str]:
    """An option's values. 1, true and yes stand for one another, as do 0, false and no."""
    given = {words.fold(str(item)) for item in several(value)}
    return given.union(*(same for same in (YES, NO) if same & given))


def _are_counts(folded: list[str]) -> bool:
    return all(word.isdecimal() for word in folded) and len(folded) > 2


def _meanings(table: Table, role: str, present: set[str]) -> dict[str, int]:
    failures = _given(table.options.failure_value)
    suspensions = _given(table.options.suspension_value)
    if failures & suspensions:
        raise ValueError(f"{flag('failure_value')} and {flag('suspension_value')} share a value")
    if not failures and not suspensions and _has_r_codes(table, present):
        return _R_CODES
    named = table.named_as(role)
    if role == "found_failed" and named not in ("status", "censored"):
        named = "failed"
    no = NO | {"f"} if "t" in present else NO
    if not failures and not suspensions:
        if named == "censored" and "f" in present and present <= {"f", ""}:
            return {}  # false, or failed?
        failures, suspensions = {"failed": (YES, no), "censored": (no, YES)}.get(
            named or "", (set(), set())
        )
    elif not failures or not suspensions:
        given = failures or suspensions
        others = present - given - words.MISSING
        if given & present & (YES | NO) and (given & YES or others & YES):
            rest = (no if given & YES else YES) - given
        else:  # the other of just two values, unless it is a word with a meaning of its own
            two = len(others) == 1 and bool(given & present) and not others & {"-1"}
            rest = others - words.STATUSES.keys() if two and not given & NO else set()
        if not given & present and given & (YES | NO):
            rest = no if given & YES else YES
        failures, suspensions = (given, rest) if failures else (rest, given)
    known = dict(words.STATUSES)
    if present & {"l", "i"}:  # alone, "R" may be a repair
        known["r"] = SUSPENSION
    if "cens" in table.name(role).lower() and present & {"left", "right", "interval"}:
        known["none"] = FAILURE
    return known | dict.fromkeys(failures, FAILURE) | dict.fromkeys(suspensions, SUSPENSION)


def _ask(table: Table, role: str, labels: list[str], folded: list[str]) -> None:
    column = table.label(role)
    held = ", ".join(map(quote, labels))
    ignore = table.ignoring(table.roles[role])
    if labels == [""]:
        raise ValueError(f"{column} is empty: fill it with F and S, or give {ignore}")
    if _are_counts(folded) and max(map(int, folded)) > 3:
        raise ValueError(
            f"{column} holds {held}: give {table.naming('count', role)} if it counts units, or "
            f"say which codes mean failure with {flag('failure_value')}"
        )
    if {"0", "1"} & set(folded) and ("0" in folded or "2" not in folded):
        raise ValueError(
            f"{column} holds {held}, and programs differ on which number means failure: give "
            f"{flag('failure_value', 1)} if 1 does, as in lifelines and R, or "
            f"{flag('failure_value', 0)} if 0 does, as in JMP, SAS and SurPyval"
        )
    raise ValueError(
        f"row {table.row_numbers(0)}, {column}: the column holds {held}; say which means failure "
        f"with {flag('failure_value')}, or give {ignore} if it is no status"
    )
