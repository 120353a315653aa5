"""The failures of repairable systems as their layouts build them, ready to be split by group."""

import dataclasses

import numpy as np

from bayesrel_jax.data.events import Events
from bayesrel_jax.data.fleet import Fleet
from bayesrel_jax.data.grouped import GroupedEvents
from bayesrel_jax.files.batches import Batch, Runs, stacked
from bayesrel_jax.files.cells import Vector
from bayesrel_jax.files.table import Table


@dataclasses.dataclass
class Histories:
    """The failures and the systems of a table's good groups, both sorted by group."""

    times: Vector  # ascending within each system
    system: Vector  # of each failure
    ends: Vector  # of each system
    timed: Vector  # whether the file or an option gave that end
    group: Vector  # of each system
    starts: Vector  # of each system

    def whole(self) -> Events | Fleet:
        """The data of a table that is one group."""
        starts = self.starts if self.starts.any() else None
        if len(self.ends) > 1 or starts is not None:
            return Fleet.from_rows(self.times, self.system, self.ends, starts=starts)
        end = self.ends[0] if self.timed[0] else None
        return Events(self.times, end, count=None if self.times.size else 0)

    def batches(self, groups: int) -> list[Batch]:
        """`Events` for groups of one system seen from new, by kind of truncation; else `Fleet`."""
        alone = len(self.group) == groups and (self.group == np.arange(groups)).all()
        failures = Runs(self.system if alone else self.group[self.system], groups)
        systems = Runs(self.group, groups)
        timed = np.bincount(self.group, self.timed, groups) > 0
        plain = (systems.sizes == 1) & (np.bincount(self.group, self.starts, groups) == 0)
        late, found = self.starts.any(), []
        for by_time in (False, True):
            for members, width in failures.buckets(plain & (timed == by_time)):
                ends, count = self.ends[systems.begins[members]], failures.sizes[members]
                padded = failures.filled(self.times, members, width, ends)
                end = ends if by_time else None
                data = stacked(Events([1.0]), times=padded, end=end, count=count.astype(float))
                found.append(Batch(members, data))
        for alike, most in systems.buckets((systems.sizes > 0) & ~plain):
            for members, width in failures.buckets(np.isin(np.arange(groups), alike)):
                slots, present = systems.padded(members, most)
                first = systems.begins[members]
                system = failures.filled(self.system, members, width, first) - first[:, None]
                data = stacked(
                    Fleet.from_rows([1.0], [0], [1.0]),
                    times=failures.filled(self.times, members, width, self.ends[first]),
                    system=system.astype(np.int32),
                    ends=np.where(present, self.ends[slots], 0.0),
                    starts=np.where(present, self.starts[slots], 0.0) if late else None,
                    _real=np.arange(width) < failures.sizes[members, None],
                )
                found.append(Batch(members, data))
        return found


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


def find_systems(table: Table) -> tuple[Vector, Vector, Vector]:
    """Each row's system, each system's group (ascending), and the systems' names."""
    if "system" not in table.roles:
        return table.group, np.arange(len(table.good)), table.group_names
    codes, names = table.systems()
    if not table.grouped:
        if len(names) == table.size > 2 and not {"status", "upper"} & table.roles.keys():
            table.account.warnings.append(
                f"each row of {table.label('system')} is a system of its own; if the column only "
                f"numbers the failures, give {table.ignoring(table.roles['system'])}"
            )
        return codes, np.zeros(len(names), np.intp), names
    pairs, system = np.unique(table.group.astype(np.int64) * len(names) + codes, False, True)
    return system, pairs // len(names), names


def summarised(table: Table, every: Histories, names: Vector) -> Histories:
    """The histories of the good groups, with their totals entered in the account."""
    account, kept = table.account, table.good[every.group]
    times, system = every.times, every.system
    if not kept.all():
        sound = kept[system]
        times, system = times[sound], (np.cumsum(kept) - 1)[system[sound]]
    ends, timed, starts = every.ends[kept], every.timed[kept], every.starts[kept]
    account.units, account.failures = len(ends), len(times)
    account.late_entries = int(np.count_nonzero(starts))
    if kept.any():
        account.truncation = "time" if timed.all() else "mixed" if timed.any() else "failure"
        account.end = float(ends.max())
    if not table.grouped and len(ends) > 1:
        account.systems = names.tolist()
    return Histories(times, system, ends, timed, every.group[kept], starts)
