"""Stop at a column that has no role, if its values could change the likelihood.

A column of numbers may be a bound on the time, or a count. Its values say which it could be, and
its name only excuses it or casts doubt on it. Whatever passes here is named in a warning.
"""

from typing import NamedTuple

import numpy as np

from bayesrel_jax.files import hints, patterns
from bayesrel_jax.files import vocabulary as words
from bayesrel_jax.files.advice import Reading, choose
from bayesrel_jax.files.ages import sampled_ages
from bayesrel_jax.files.cells import Vector
from bayesrel_jax.files.header import is_index
from bayesrel_jax.files.hints import Hint
from bayesrel_jax.files.patterns import finite
from bayesrel_jax.files.table import Table
from bayesrel_jax.files.workbook import UNCALCULATED


class Suspect(NamedTuple):
    """A column with no role: its sampled values as ages and as counts, where they can be."""

    at: int
    hint: Hint
    ages: Vector | None
    counts: Vector | None


class Doubt(NamedTuple):
    """What is suspicious about a column, and the ways to read it."""

    trouble: str
    readings: list[Reading]


def suspects(table: Table, clock: int | None) -> list[Suspect]:
    """The free columns that neither name nor values clear. `clock` is the column of the time."""
    found, owner = [], table.sampled_owners()
    for at in table.spare():
        name = table.name(at)
        hint = hints.hint_of(name)
        if at == clock or hint == Hint.HARMLESS or table.named.get(at) == "numbering":
            continue
        if UNCALCULATED in table.glance.texts[at] and hint != Hint.ATTRIBUTE:
            raise ValueError(
                f"the formulas in {table.label(at)} have no stored values: open the workbook and "
                f"save it again, or give {table.ignoring(at)}"
            )
        numbers = table.glance.numbers(at)
        if numbers is not None and _is_label(table, at, hint, numbers, owner):
            continue
        comparable = clock is not None and not _other_unit(table, name, table.name(clock))
        ages = sampled_ages(table, at, clock) if comparable and clock is not None else None
        counts = table.glance.counts(at)
        if ages is not None or counts is not None:
            found.append(Suspect(at, hint, ages, counts))
    return found


def _is_label(table: Table, at: int, hint: Hint, numbers: Vector, owner: Vector) -> bool:
    if hint in (Hint.TIME, Hint.COUNT):
        return False
    padded = any(text.isdecimal() and text[0] == "0" != text for text in table.glance.texts[at])
    numbering = is_index(table.glance.texts[at], 1) or patterns.is_numbering(numbers, owner)
    return padded or numbering or patterns.is_years(numbers)


def _other_unit(table: Table, name: str, clock: str) -> bool:
    """Whether a column measures use in another way than the time does, as cycles beside hours."""
    unit, own = words.unit_of(name), words.unit_of(clock)
    passed_over = words.role_of(name) == "time" and table.options.time_column is not None
    passed_over = passed_over and not table.repairable
    return unit != own and bool(unit) and (bool(own) or passed_over)


def refuse(table: Table, suspect: Suspect, doubts: list[Doubt]) -> None:
    """Raise if there is any doubt, the likeliest of which comes first."""
    if doubts:
        troubles = ", and ".join(dict.fromkeys(doubt.trouble for doubt in doubts))
        readings = [reading for doubt in doubts for reading in doubt.readings]
        raise choose(table, f"{table.label(suspect.at)} {troubles}", readings, suspect.at)


def may_be_entry(hint: Hint, values: Vector, times: Vector) -> bool:
    """Whether `values` could be the ages at which units were first seen."""
    given = finite(values)
    if not patterns.never_above(values, times) or (given < 0).any() or not given.any():
        return False
    if not (values < times).any():
        return False  # a copy of the time
    if hint == Hint.ATTRIBUTE:
        return patterns.ordered_by_design(values, times)
    if hint == Hint.TIME:
        return True
    if np.isin(given, (0, 1)).all():
        return False  # a flag
    if patterns.overlap(values, times) or not given.all():
        return True
    # Wholly below the times, as a temperature or a load often is. Those take a few values or stay
    # in a narrow range, while ages at entry spread down towards 0.
    share = given.mean() / finite(times).mean()
    narrow = given.min() > 0.4 * given.max()
    return not share < (0.5 if patterns.is_levels(given) else 0.1 if narrow else 0.01)


def may_be_count(suspect: Suspect, *, tallied: bool) -> bool:
    """Whether a column could count units. In a `tallied` table, each row has a round time."""
    if suspect.counts is None or suspect.hint == Hint.ATTRIBUTE:
        return False
    given = finite(suspect.counts)
    if given.max() <= 1:
        return False
    if suspect.hint == Hint.COUNT or (tallied and np.ptp(given) > 0):
        return True
    if suspect.hint == Hint.TIME or patterns.is_blocks(given):
        return False
    spread = given.max() >= 2 * given.min() and not patterns.is_levels(given)
    return bool(given.min() <= 10 or (spread and np.median(given) <= 100))
