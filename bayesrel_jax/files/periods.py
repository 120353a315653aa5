"""The span of age that each row of counts covers: from its ends, its number, or "0-100"."""

import re

import numpy as np

from bayesrel_jax.files import hints, patterns
from bayesrel_jax.files import vocabulary as words
from bayesrel_jax.files.ages import read_ages
from bayesrel_jax.files.batches import sort_by
from bayesrel_jax.files.cells import Cells, Vector, starts_run
from bayesrel_jax.files.numbers import parse_numbers
from bayesrel_jax.files.options import flag
from bayesrel_jax.files.table import Table

_NUMBER = r"(\d+(?:\.\d+)?)"
_RANGE = re.compile(rf"[(\[]?{_NUMBER} ?(?:-|–|to|, ) ?<?{_NUMBER}[)\]]?|{_NUMBER} ?\+")


def holds_ranges(table: Table, at: int) -> bool:
    """Whether a column's cells are like "0-100", and follow on from one another."""
    found = [_RANGE.fullmatch(text) for text in table.glance.texts[at]]
    closed = [(float(match[1]), float(match[2])) for match in found if match and match[1]]
    if not closed or not all(found) or hints.is_aside(table.name(at)):
        return False
    lower, upper = np.array(closed).T
    in_turn = patterns.tiles(lower, upper) or (len(closed) == 1 and len(found) == 2)
    return bool((lower < upper).all()) and in_turn


def find_period(table: Table, taken: list[int]) -> int | None:
    """The one column, other than these, that could say when each row's counts arose."""
    if "time" in table.roles:
        return table.roles["time"]
    free = [at for at in table.spare("time", "start", "lower", None) if at not in taken]
    free = [at for at in free if not hints.is_aside(table.name(at))]
    valued = [at for at in free if table.glance.numbers(at) is not None or holds_ranges(table, at)]
    named = [at for at in valued if table.named[at] or hints.says_period(table.name(at))]
    found = named or [at for at in valued if table.name(at) and is_period(table, at)]
    return found[0] if len(found) == 1 else None


def is_period(table: Table, at: int) -> bool:
    """Whether a column holds ranges, or steps evenly from the start of life."""
    if holds_ranges(table, at):
        return True
    values, least = table.glance.numbers(at), 2 if hints.says_period(table.name(at)) else 3
    return values is not None and patterns.is_grid(values, table.sampled_owners(), least)


def read_periods(table: Table, owner: Vector, failures: Vector) -> tuple[Vector, Vector]:
    """Each row's start and end. Without a start, a period begins where its owner's last ended."""
    roles = table.roles
    if "period" in roles:
        if holds_ranges(table, roles["period"]):
            return _ranges(table)
        return _numbered(table, owner, failures)
    if "upper" not in roles:
        raise ValueError(f"each period needs its end: give {flag('upper_column')}")
    end = read_ages(table, "upper").values
    if "lower" in roles:
        return read_ages(table, "lower").values, end
    rows, start = sort_by(owner, np.arange(table.size)), np.zeros(table.size)
    start[rows] = np.where(starts_run(owner[rows]), 0.0, np.roll(end[rows], 1))
    return start, end


def _numbered(table: Table, owner: Vector, failures: Vector) -> tuple[Vector, Vector]:
    values = table.numbers("period")
    sound = table.sound
    step = patterns.grid_step(values[sound], owner[sound]) if sound.any() else 1.0
    as_ends = table.naming("upper", "period")
    if step is None:
        raise ValueError(
            f"{table.label('period')} steps unevenly: if it holds ends, give {as_ends}"
        )
    from_zero = (values == 0).any()
    if from_zero and not failures[values == 0].any() and table.named_as("period") != "start":
        raise ValueError(
            f"{table.label('period')} may hold the start or the end of each period: give {as_ends} "
            "if the end, or name it 'start'"
        )
    start = values if from_zero else np.maximum(values - step, 0.0)
    # The ends are the file's own numbers, so that no rounding opens a gap between two periods.
    edges = np.unique(np.r_[0.0, values[sound], values[sound].max(initial=0) + step * from_zero])
    place = np.clip(np.rint(np.nan_to_num(start) / step).astype(int), 0, max(len(edges) - 2, 0))
    table.account.notes.append(
        f"read {table.label('period')} as periods, of which the first is (0, {step:.10g}]"
    )
    if not table.named[table.roles["period"]] and not hints.says_period(table.name("period")):
        table.account.warnings.append(f"took {table.label('period')} for the period")
    return edges[place], edges[np.minimum(place + 1, len(edges) - 1)]


def _ranges(table: Table) -> tuple[Vector, Vector]:
    codes, labels = table.cells("period").distinct()
    found = [_RANGE.fullmatch(text) for text in labels.tolist()]
    ends = []
    for texts in (
        [(match[1] or match[3]) if match else "" for match in found],
        [(match[2] or "") if match else "" for match in found],
    ):
        parsed = parse_numbers(Cells.of(texts), table.options.decimal, table.account.delimiter)
        for doubted, why in parsed.doubts:
            table.fault(np.isin(codes, doubted), "period", why)
        ends.append(parsed.values)
    start, end = ends[0], np.where(np.isnan(ends[1]), np.inf, ends[1])
    table.fault(np.isnan(start)[codes], "period", "is not a range such as 0-100")
    why = "does not start where the range before it ends: write them as 0-100, 100-200"
    table.fault((np.isin(start - 1, end) & ~np.isin(start, end))[codes], "period", why)
    table.use_unit(words.unit_of(table.name("period")), "period")
    return start[codes], end[codes]


def read_failures(table: Table, owner: Vector, *, blank_is_zero: bool = False) -> Vector:
    """The failures of each row. Running totals, where the name says so, become differences."""
    counts = table.counts(blank_is_zero=blank_is_zero)
    rows = sort_by(owner, np.arange(table.size))
    first = starts_run(owner[rows])
    steps = np.where(first, counts[rows], counts[rows] - np.roll(counts[rows], 1))
    if not words.is_cumulative(table.name("count")):
        if np.count_nonzero(~first) >= 5 and (steps[~first] > 0).all():
            table.account.warnings.append(
                f"{table.label('count')} only rises; if it holds running totals, put 'cumulative' "
                "in its name"
            )
        return counts
    table.fault(rows[steps < 0], "count", "is less than the running total before it")
    table.account.notes.append(f"read {table.label('count')} as running totals")
    counts[rows] = steps
    return counts
