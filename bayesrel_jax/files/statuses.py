"""Status columns. Words speak for themselves; what 0 and 1 mean is never guessed."""

from typing import Any

import numpy as np

from bayesrel_jax.files import vocabulary as words
from bayesrel_jax.files.cells import Vector, rows_of
from bayesrel_jax.files.options import flag, quote, several
from bayesrel_jax.files.table import Table
from bayesrel_jax.files.vocabulary import FAILURE, NO, SUSPENSION, UNKNOWN, YES


def read_statuses(table: Table) -> Vector | None:
    """Each row's status, as a code of `vocabulary`, or None without a status column."""
    if "status" not in table.roles:
        table.refuse_options("without a status column", "failure_value", "suspension_value")
        return None
    codes, labels = table.cells("status").distinct()
    folded = [words.fold(label) for label in labels]
    meanings = _meanings(table, set(folded))
    statuses = np.array([meanings.get(word, UNKNOWN) for word in folded], np.int8)
    if (statuses == UNKNOWN).all() or _true_or_false(statuses, folded):
        _ask(table, [str(label) for label in labels[:6]], folded)
    why = (
        f"is not a known status: use F or S, or list it in {flag('failure_value')} or "
        f"{flag('suspension_value')}"
    )
    table.fault(rows_of(statuses == UNKNOWN, codes), "status", why)
    spelled = [
        f"{quote(label)} as {'a failure' if status == FAILURE else 'no failure'}"
        for label, word, status in zip(labels[:10], folded, statuses, strict=False)
        if status != UNKNOWN and words.STATUSES.get(word) != status
    ]
    if spelled:
        table.account.notes.append(f"in {table.label('status')}, read {', '.join(spelled)}")
    return statuses.take(codes)


def refuse_denied_failures(table: Table, failed: Vector) -> None:
    """Refuse rows that are taken for failures, while a remark or a mode says otherwise."""
    modes = [table.roles["cause"]] if "cause" in table.roles else []
    for at in [*table.spare_columns(None, "cause"), *modes]:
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
            f"{flag('ignore', table.name(at) or at + 1)}"
        )
        table.fault(rows[denied[codes]], at, why)


def _true_or_false(statuses: Vector, folded: list[str]) -> bool:
    """Whether the column is of true and false, in which "F" is false."""
    return "t" in folded and statuses[folded.index("t")] == UNKNOWN and set(folded) <= {"t", "f"}


def _given(value: Any) -> set[str]:
    """An option's values. 1, true and yes stand for one another, as do 0, false and no."""
    given = {words.fold(str(item)) for item in several(value)}
    return given.union(*(same for same in (YES, NO) if same & given))


def _meanings(table: Table, present: set[str]) -> dict[str, int]:
    failures = _given(table.options.failure_value)
    suspensions = _given(table.options.suspension_value)
    if failures & suspensions:
        raise ValueError(f"{flag('failure_value')} and {flag('suspension_value')} share a value")
    named = table.named_as("status")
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
    return (
        words.STATUSES | dict.fromkeys(failures, FAILURE) | dict.fromkeys(suspensions, SUSPENSION)
    )


def _ask(table: Table, labels: list[str], folded: list[str]) -> None:
    column = table.label("status")
    held = ", ".join(map(quote, labels))
    ignore = flag("ignore", table.name("status") or None)
    if labels == [""]:
        raise ValueError(f"{column} is empty: fill it with F and S, or give {ignore}")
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
