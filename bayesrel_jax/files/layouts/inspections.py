"""Units that were each inspected once, and found failed or not: a row each, or as counts."""

import numpy as np

from bayesrel_jax.files import hints, patterns
from bayesrel_jax.files.advice import Reading, choose
from bayesrel_jax.files.ages import read_ages
from bayesrel_jax.files.cells import Vector
from bayesrel_jax.files.layouts.base import Claim, Layout
from bayesrel_jax.files.lifetimes import Observations, from_tallies
from bayesrel_jax.files.statuses import read_statuses
from bayesrel_jax.files.table import Table
from bayesrel_jax.files.unread_lifetimes import whole_and_part
from bayesrel_jax.files.vocabulary import FAILURE, LEFT, SUSPENSION


def recognise(table: Table) -> Claim | None:
    """A count tested beside a count failed, or a status beside the age at an inspection."""
    if table.find("lower") is not None or table.find("upper") is not None:
        return None
    ages = [at for at in table.spare(None) if _is_age_at_inspection(table, at)]
    claim = {"time": ages[0]} if len(ages) == 1 and table.find("time") is None else {}
    counted = _counted(table, list(claim.values()))
    if counted is not None or "found_failed" in table.roles:
        return claim | (counted or {})
    status = table.find("status")
    if claim and status is not None and table.options.time_column is None:
        table.account.warnings.append(
            "took each unit to be inspected only once; if the failures came at the very times in "
            f"{table.label(ages[0])}, give {table.naming('time', ages[0])}"
        )
        return claim | {"status": status}
    return None


def _is_age_at_inspection(table: Table, at: int) -> bool:
    name = table.name(at)
    timed = hints.hint_of(name) == hints.Hint.TIME or name.lower().endswith(" at")
    return timed and hints.says_inspected(name) and table.glance.numbers(at) is not None


def _counted(table: Table, taken: list[int]) -> Claim | None:
    """The columns of the units inspected and of those found failed."""
    roles, name, glance = table.roles, table.name, table.glance
    whole = {at: glance.counts(at) for at in [*table.spare(), *roles.values()] if at not in taken}
    counts = {at: values for at, values in whole.items() if values is not None}
    free = [at for at in table.spare() if at in counts]
    given = "found_failed" in roles
    parts = [roles["found_failed"]] if given else [a for a in free if hints.says_failures(name(a))]
    if len(parts) != 1 or parts[0] not in counts or table.spare("status"):
        return None
    if roles.get("status") is not None:
        return None
    part = parts[0]
    free = [at for at in free if at != part and table.named[at] in (None, "count", "censored")]
    tested = [at for at in free if hints.says_inspected(name(at)) and not hints.is_aside(name(at))]
    named = [roles["count"]] if "count" in roles else tested or table.spare("count")
    if not given and patterns.finite(counts[part]).max() <= 1 and not set(named) & set(tested):
        return None  # a status, and perhaps a count
    survivors = [at for at in free if hints.says_survivors(name(at))]
    if len(survivors) == 1 and not named and "suspended" not in roles:
        if given:
            return {"suspended": survivors[0]}
        raise _survivors_doubt(table, part, counts[part], survivors[0], counts[survivors[0]])
    # A count with no telling name must not be the only column that could be the time.
    unnamed = [at for at in free if not hints.is_aside(name(at))]
    unnamed = unnamed if taken or table.find("time") is not None else []
    wholes = [at for at in named or unnamed if at in counts]
    wholes = (
        wholes if named else [a for a in wholes if patterns.never_above(counts[part], counts[a])]
    )
    if len(wholes) != 1 or (given and not named):
        return None
    at, owner = wholes[0], table.sampled_owners()
    readings = whole_and_part(at, counts[at], part, counts[part], owner)
    dwindling = len(readings) > 1 and glance.size > 2 and not given
    if dwindling and at in tested:
        table.account.warnings.append(
            "took each row for other units; if the same units run on from row to row, give "
            f"{table.naming('at_risk', at)}"
        )
    elif dwindling or not named:
        if not named and table.named[part] != "failed":
            return None  # it is judged with the other free columns
        trouble = f"{table.label(at)} is never below {table.label(part)}"
        raise choose(table, trouble, readings, at)
    return {"count": at, "found_failed": part}


def _survivors_doubt(
    table: Table, failed: int, failures: Vector, at: int, survivors: Vector
) -> ValueError:
    """Survivors may be those of one inspection, withdrawals, or the units that run on."""
    trouble = f"{table.label(at)} seems to hold suspensions"
    losses = patterns.unexplained_losses(survivors + failures, failures, table.sampled_owners())
    if len(losses) > 1 and not losses.any():
        return ValueError(
            f"{table.label(at)} holds the units that run on to the next row: keep only the last of "
            "its cells, and name it 'withdrawn'"
        )
    readings = [
        Reading({"found_failed": failed, "suspended": at}, "each unit was inspected only once"),
        Reading({"count": failed, "suspended": at}, "they were taken off test in that period"),
    ]
    return choose(table, trouble, readings, None)


def build(table: Table) -> Observations:
    """A unit found failed did so before its inspection. Any other is suspended there."""
    table.account.layout = "inspections"
    table.refuse_options("to inspections", "end")
    ages = read_ages(table, "time").values
    roles = table.roles
    counted = "found_failed" in roles and bool({"count", "suspended"} & roles.keys())
    if counted and table.glance.counts(roles["found_failed"]) is not None:
        table.refuse_options("to counts", "failure_value", "suspension_value", "status_column")
        failures, working = _tallies(table)
    else:
        role = "found_failed" if "found_failed" in roles else "status"
        statuses, units = read_statuses(table, role), table.counts()
        assert statuses is not None
        failed = np.isin(statuses, (FAILURE, LEFT))
        table.fault(~failed & (statuses != SUSPENSION), role, "is neither failed nor working")
        failures, working = units * failed, units * ~failed
    table.fault((ages == 0) & (failures > 0), "time", "puts a failure at age 0")
    return from_tallies(np.zeros(table.size), ages, failures, working)


def _tallies(table: Table) -> tuple[Vector, Vector]:
    failures = table.counts("found_failed")
    if "count" not in table.roles:
        return failures, table.counts("suspended")
    units = table.counts()
    table.fault(failures > units, "found_failed", "is more than the units inspected")
    if "suspended" in table.roles:
        why = "is not the number inspected less the number found failed"
        table.fault(table.counts("suspended") != units - failures, "suspended", why)
    if table.size > 2 and np.ptp(units) == 0 and (np.diff(failures) >= 0).all():
        table.account.warnings.append(
            "took each row for other units; if the same units were inspected again and again, "
            "give the failures of each period and the units at risk"
        )
    return failures, units - failures


_ROLES = ("time", "count", "found_failed", "suspended", "entry", "start_date", "cause")
LAYOUT = Layout("inspections", recognise, _ROLES, build)
