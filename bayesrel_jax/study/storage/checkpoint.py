"""A folder of snapshots from which a broken run resumes.

Each snapshot stands alone: it names its study, and tallies one scenario from its first replicate.
Tallies are merged in one fixed order, so it makes no difference when a snapshot was taken.
"""

import dataclasses
import errno
import os
import re
import sys
import warnings
from collections.abc import Iterator
from pathlib import Path
from typing import Self

from bayesrel_jax.study.definition import scenario_key
from bayesrel_jax.study.storage import records
from bayesrel_jax.study.storage.records import Progress

_KIND = "bayesrel_jax checkpoint"
_NAME = re.compile(r"[0-9a-f]{16}-\d{12,}\.json")


def snapshots(folder: Path, *, tidy: bool = False) -> Iterator[Progress]:
    """The sound snapshots in a folder, each scenario's in ascending order.

    With `tidy`, damaged ones are deleted.
    """
    for path in sorted(folder.iterdir()):
        if _NAME.fullmatch(path.name):
            try:
                yield records.decode(records.read(path, _KIND))
            except FileNotFoundError:
                continue  # a run in progress has just replaced it
            except records.DamagedFileError as error:
                warnings.warn(f"{error}. Its work will be redone.", RuntimeWarning, stacklevel=2)
                if tidy:
                    path.unlink()


def latest(chain: list[Progress], limit: float, keep: bool) -> Progress | None:
    """The furthest of one scenario's snapshots that does not pass `limit` replicates.

    Each snapshot holds only the estimates that were new, so keeping them needs an unbroken chain.
    """
    usable = [snapshot for snapshot in chain if snapshot.tally.stop <= limit]
    if not keep:
        return dataclasses.replace(usable[-1], kept=None) if usable else None
    reached: dict[int, list] = {0: []}
    furthest = None
    for snapshot in usable:
        if snapshot.kept is not None:
            stop = snapshot.tally.stop
            start = stop - snapshot.kept[0][0]["value"].shape[-1]
            if start in reached:
                reached[stop] = reached[start] + snapshot.kept
                furthest = dataclasses.replace(snapshot, kept=reached[stop])
    return furthest


class Checkpoint:
    """The one writer of a folder, as a context manager. The lock dies with its process."""

    def __init__(self, folder: str | os.PathLike[str]) -> None:
        self.folder = Path(folder)
        self.found: dict[str, list[Progress]] = {}
        # By scenario, the counts of the snapshots that later ones make redundant.
        self._spare: dict[str, list[int]] = {}

    def __enter__(self) -> Self:
        if self.folder.exists() and not self.folder.is_dir():
            raise NotADirectoryError(f"the checkpoint {self.folder} must be a folder, not a file")
        self.folder.mkdir(parents=True, exist_ok=True)
        self._lock = (self.folder / "lock").open("ab")
        try:
            self._acquire()
            for leftover in self.folder.glob(".*.json.*.partial"):
                if _NAME.match(leftover.name, 1):
                    leftover.unlink()
            for snapshot in snapshots(self.folder, tidy=True):
                key = scenario_key(snapshot.scenario)
                self.found.setdefault(key, []).append(snapshot)
                if snapshot.kept is None:
                    self._spare.setdefault(key, []).append(snapshot.tally.stop)
        except BaseException:
            self._lock.close()
            raise
        return self

    def __exit__(self, *_: object) -> None:
        self._lock.close()

    def _acquire(self) -> None:
        try:
            if sys.platform == "win32":
                import msvcrt

                msvcrt.locking(self._lock.fileno(), msvcrt.LK_NBLCK, 1)
            else:
                import fcntl

                fcntl.flock(self._lock, fcntl.LOCK_EX | fcntl.LOCK_NB)
        except OSError as error:
            if error.errno in (errno.EAGAIN, errno.EACCES):
                raise BlockingIOError(
                    f"another run is writing to the checkpoint folder {self.folder}; "
                    "wait for it, or use another folder"
                ) from None
            raise OSError(f"cannot lock the checkpoint folder {self.folder}: {error}") from None

    def save(self, snapshot: Progress) -> None:
        """Write a snapshot, and delete all earlier ones but the last, in case this one is hurt."""
        key, stop = scenario_key(snapshot.scenario), snapshot.tally.stop
        try:
            records.write(self._path(key, stop), _KIND, {}, records.encode(snapshot))
        except OSError as error:
            advice = "The earlier checkpoints are intact: make room, and run again to resume"
            raise OSError(error.errno, f"{error.strerror}. {advice}") from None
        spare = set(self._spare.get(key, ())) - {stop}
        if snapshot.kept is None:
            for earlier in sorted(count for count in spare if count < stop)[:-1]:
                self._path(key, earlier).unlink(missing_ok=True)
                spare.remove(earlier)
            spare.add(stop)
        self._spare[key] = list(spare)

    def _path(self, key: str, stop: int) -> Path:
        return self.folder / f"{key}-{stop:012d}.json"
