"""R's form for recurrent events: each row is a span `start,stop`, which a failure may end."""

import numpy as np

from bayesrel_jax.files import vocabulary as words
from bayesrel_jax.files.ages import read_ages
from bayesrel_jax.files.cells import starts_run
from bayesrel_jax.files.events import Histories, find_systems, summarised
from bayesrel_jax.files.layouts.base import Claim, Layout
from bayesrel_jax.files.options import flag
from bayesrel_jax.files.roles import time_columns
from bayesrel_jax.files.statuses import read_statuses
from bayesrel_jax.files.table import Table


def recognise(table: Table) -> Claim | None:
    """Two ends and a status, with neither a time nor a count."""
    lower, upper, status = (table.find(role) for role in ("lower", "upper", "status"))
    if lower is None or upper is None or status is None or table.find("count") is not None:
        return None
    if table.named.get(lower) == "lower" or table.named.get(upper) == "upper":
        return None  # the bounds of a lifetime
    counts = table.glance.counts(status)
    counted = counts is not None and np.nanmax(counts) > 1 and table.named.get(status) == "failed"
    return None if counted or time_columns(table) else {"lower": lower, "upper": upper}


def build(table: Table) -> Histories:
    """A system is observed from its first start to its last stop, without a break."""
    table.account.layout = "spans"
    table.refuse_options("to spans of start and stop", "gaps", "end")
    system, group, names = find_systems(table)
    start, stop = (read_ages(table, role).values for role in ("lower", "upper"))
    statuses = read_statuses(table)
    assert statuses is not None
    failed = statuses == words.FAILURE
    why = "is neither a failure nor the end of a span without one"
    table.fault(~failed & (statuses != words.SUSPENSION), "status", why)
    table.fault(stop <= start, "upper", lambda row: f"is not after its start, {start[row]:.10g}")
    rows = np.lexsort((start, system))
    first = starts_run(system[rows])
    why = (
        f"is not where the span before it stops: name the systems with {flag('system_column')}, "
        "or, if the rows are units that are not repaired, read them as lifetimes"
    )
    table.fault(rows[~first & (start[rows] != np.roll(stop[rows], 1))], "lower", why)
    closing = rows[np.roll(first, -1)]
    failures = rows[failed[rows]]
    histories = Histories(
        times=stop[failures],
        system=system[failures],
        ends=stop[closing],
        timed=~failed[closing],
        group=group,
        starts=start[rows[first]],
    )
    return summarised(table, histories, names)


_ROLES = ("lower", "upper", "status", "system", "start_date")
LAYOUT = Layout("spans of start and stop", recognise, _ROLES, build)
