"""A table's rows as counts of failures by interval of age."""

import dataclasses

import numpy as np

from bayesrel_jax.data.grouped import GroupedEvents
from bayesrel_jax.files.ages import read_ages
from bayesrel_jax.files.batches import Batch, Runs, sort_by, stacked
from bayesrel_jax.files.cells import Vector, starts_run
from bayesrel_jax.files.options import flag
from bayesrel_jax.files.table import Table


@dataclasses.dataclass
class Counts:
    """The intervals of a table's good groups, sorted by group."""

    start: Vector
    end: Vector
    failures: Vector
    group: Vector

    def whole(self) -> GroupedEvents:
        """The data of a table that is one group."""
        return GroupedEvents(self.start, self.end, self.failures)

    def batches(self, groups: int) -> list[Batch]:
        """Batched `GroupedEvents`, padded with intervals of no length."""
        runs, found = Runs(self.group, groups), []
        for members, width in runs.buckets(runs.sizes > 0):
            rows, real = runs.padded(members, width)
            data = stacked(
                GroupedEvents([0.0], [1.0], [1.0]),
                start=np.where(real, self.start[rows], self.end[rows]),
                end=self.end[rows],
                counts=self.failures[rows] * real,
            )
            found.append(Batch(members, data))
        return found


def holds_counts(table: Table) -> bool:
    """Whether the rows are intervals, and not single failures."""
    roles = table.roles.keys()
    tallied = {"lower", "upper", "count"} <= roles and table.options.time_column is None
    return tallied or "time" not in roles or bool(table.options.upper_column and "count" in roles)


def read_counts(table: Table) -> Counts:
    """Read `start,end,failures`. Without a start, each interval begins where the last ended."""
    if not {"upper", "count"} <= table.roles.keys():
        raise ValueError(
            f"events need a column of times ({flag('time_column')}), or intervals with their "
            f"ends and failures ({flag('upper_column')} and {flag('count_column')})"
        )
    unused = ("gaps", "sort", "end", "status_column", "failure_value", "suspension_value")
    table.refuse_options("to grouped counts", *unused, "cause_column", "entry_column")
    if "status" in table.roles:
        ignore = flag("ignore", table.name("status") or None)
        raise ValueError(f"grouped counts have no status: read them as lifetimes, or give {ignore}")
    system = table.group.astype(np.int64)
    if "system" in table.roles:
        codes, names = table.systems()
        system = system * len(names) + codes
    end, failures = read_ages(table, "upper").values, table.counts()
    table.refuse_several_starts(system)
    if "lower" in table.roles:
        start = read_ages(table, "lower").values
        rows = np.lexsort((start, system))
    else:
        rows, start = sort_by(system, np.arange(table.size)), np.zeros(table.size)
        start[rows] = np.where(starts_run(system[rows]), 0.0, np.roll(end[rows], 1))
    table.fault(end <= start, "upper", lambda row: f"is not after its start, {start[row]:.10g}")
    step = np.where(starts_run(system[rows]), 0.0, start[rows] - np.roll(end[rows], 1))
    why = f"is inside another interval; for several systems, give {flag('system_column')}"
    table.fault(rows[step < 0], "lower" if "lower" in table.roles else "upper", why)
    account = table.account
    if (step > 0).any():
        row = table.row_numbers(rows[step > 0][0])
        account.warnings.append(f"the ages between intervals, as before row {row}, go unobserved")
    rows = rows[table.sound[rows]]
    account.layout, account.truncation = "grouped counts", "time"
    account.units, account.failures = int(starts_run(system[rows]).sum()), int(failures[rows].sum())
    account.end = float(end[rows].max()) if rows.size else None
    return Counts(start[rows], end[rows], failures[rows], table.group[rows])
