"""The causes of failures: a column of modes, or a column for each candidate."""

import re
import unicodedata

import numpy as np

from bayesrel_jax.files import limits
from bayesrel_jax.files import vocabulary as words
from bayesrel_jax.files.cells import Vector
from bayesrel_jax.files.options import quote
from bayesrel_jax.files.table import Table
from bayesrel_jax.files.vocabulary import FAILURE, SUSPENSION

_MOST_CAUSES = 50  # a column with more distinct texts holds remarks
_UNKNOWN_CAUSE = words.MISSING | {"unknown", "masked", "undetermined", "unk"}


def read_causes(table: Table, failed: Vector) -> Vector | None:
    """For each row and cause, whether the row's failure may have had that cause."""
    if table.candidates:
        return _candidates(table, failed)
    return _modes(table, failed) if "cause" in table.roles else None


def statuses_from_modes(table: Table) -> Vector:
    """With no status column, a mode such as "censored" marks a suspension."""
    codes, names = table.labels("cause")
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


def _modes(table: Table, failed: Vector) -> Vector | None:
    """One column a cause. "A|B" may be either, and a failure of unknown cause may be any."""
    codes, names = table.labels("cause")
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
        table.account.warnings.append(f"{table.label('cause')} holds {held}, and is not used")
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
