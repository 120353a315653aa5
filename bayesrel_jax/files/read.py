"""The readers. `read_events` and `read_lifetimes` are public; the command uses the `load_` forms.

    data, account = load_events(path, Options(gaps=True))
    groups = load_lifetime_groups(path, "site", Options())
    for members, batch in groups.batches:
        results[members] = jax.vmap(fit)(batch)

Bad input raises a `ValueError` that starts with the source's name and is safe to print.
"""

import contextlib
import warnings
from collections.abc import Iterator
from typing import Any, NamedTuple

import numpy as np

from bayesrel_jax.data.events import Events
from bayesrel_jax.data.fleet import Fleet
from bayesrel_jax.data.grouped import GroupedEvents
from bayesrel_jax.data.lifetimes import Lifetimes
from bayesrel_jax.files.account import Account
from bayesrel_jax.files.batches import Batch
from bayesrel_jax.files.cells import Vector
from bayesrel_jax.files.counts import Counts, holds_counts, read_counts
from bayesrel_jax.files.events import Histories, read_histories
from bayesrel_jax.files.lifetimes import Lives, read_lives
from bayesrel_jax.files.options import ColumnName, Options
from bayesrel_jax.files.sources import describe
from bayesrel_jax.files.table import Table


class Groups(NamedTuple):
    """A table split by one column. Each group is either in `problems` or in exactly one batch.

    Attributes:
        names: The groups' names in order of appearance, as a NumPy array of the user's strings.
        problems: For the index of each bad group, a message with the row and column at fault.
        batches: Pairs of group indices and data whose leaves have one more axis, for `jax.vmap`.
            Events come as `Events` with `count` (failure- and time-truncated groups apart, each
            padded with its end), as `Fleet` for groups of several systems, or as `GroupedEvents`.
        account: How the file was read.
    """

    names: Vector
    problems: dict[int, str]
    batches: list[Batch]
    account: Account


def read_events(source: Any, **options: Any) -> Events | Fleet | GroupedEvents:
    """Read the failures of repairable systems from CSV, TSV, a bare column, xlsx or a frame.

    The table holds cumulative times, gaps between failures or dates, perhaps with a system and a
    status; or counts as `start,end,failures`. Whatever is ambiguous raises a `ValueError` that
    names the row, the column and the option that settles it. Rows of totals are left out with a
    warning.

    Args:
        source: A path, "-" for standard input, an open file, or a pandas or Polars frame.
        **options: `time_column`, `status_column`, `count_column`, `system_column`, `lower_column`,
            `upper_column`, `start_date_column` and `ignore` name columns. `failure_value` and
            `suspension_value` explain a status. `gaps=True` or `sort=True` explain times that do
            not ascend, and `end` is when observation stopped. `start_date`, `date_order`,
            `decimal`, `delimiter`, `encoding`, `sheet` and `skip_rows` describe the file.

    Returns:
        `Events` for one system, a `Fleet` for several, or `GroupedEvents` for counts.
    """
    data, account = load_events(source, _options("read_events", options))
    _warn(account)
    return data


def read_lifetimes(source: Any, **options: Any) -> Lifetimes:
    """Read the lifetimes of units from CSV, TSV, a bare column, xlsx or a frame.

    The table holds times with a status, or `lower,upper` with a blank or `*` for an open end;
    and perhaps counts, entry ages, and a `mode` or `candidate_k` columns. The columns of `causes`
    follow the modes' names in natural order. Whatever is ambiguous raises a `ValueError` that
    names the row, the column and the option that settles it.

    Args:
        source: A path, "-" for standard input, an open file, or a pandas or Polars frame.
        **options: `time_column`, `status_column`, `count_column`, `cause_column`, `lower_column`,
            `upper_column`, `entry_column`, `start_date_column` and `ignore` name columns.
            `failure_value` and `suspension_value` explain a status, such as 0 and 1. `end`
            suspends the units whose time is blank. `start_date`, `date_order`, `decimal`,
            `delimiter`, `encoding`, `sheet` and `skip_rows` describe the file.
    """
    data, account = load_lifetimes(source, _options("read_lifetimes", options))
    _warn(account)
    return data


def load_events(source: Any, options: Options) -> tuple[Events | Fleet | GroupedEvents, Account]:
    """`read_events`, with the account of the reading in place of warnings."""
    with _opened(source, options, "events") as table:
        rows = _events(table)
    return rows.whole(), table.account


def load_lifetimes(source: Any, options: Options) -> tuple[Lifetimes, Account]:
    """`read_lifetimes`, with the account of the reading in place of warnings."""
    with _opened(source, options, "lifetimes") as table:
        rows = read_lives(table)
    return rows.whole(), table.account


def load_event_groups(source: Any, by: ColumnName, options: Options) -> Groups:
    """The events of each group of rows that share a value in the column `by`."""
    with _opened(source, options, "events", by) as table:
        rows = _events(table)
    return _groups(table, rows)


def load_lifetime_groups(source: Any, by: ColumnName, options: Options) -> Groups:
    """The lifetimes of each group of rows that share a value in the column `by`."""
    with _opened(source, options, "lifetimes", by) as table:
        rows = read_lives(table)
    return _groups(table, rows)


@contextlib.contextmanager
def _opened(
    source: Any, options: Options, kind: str, by: ColumnName | None = None
) -> Iterator[Table]:
    account = Account(describe(source))
    try:
        with np.errstate(all="ignore"):  # bad cells travel as NaN until their groups are dropped
            table = Table(source, options, account, kind, by)
            yield table
            table.close()
    except ValueError as error:
        raise ValueError(f"{account.place}: {error}") from None


def _events(table: Table) -> Histories | Counts:
    return read_counts(table) if holds_counts(table) else read_histories(table)


def _groups(table: Table, rows: Histories | Counts | Lives) -> Groups:
    batches = rows.batches(len(table.group_names))
    return Groups(table.group_names, dict(sorted(table.problems.items())), batches, table.account)


def _options(caller: str, given: dict[str, Any]) -> Options:
    known = Options.__dataclass_fields__
    for name in given.keys() - known.keys():
        raise TypeError(f"{caller} has no option {name!r}; it takes {', '.join(known)}")
    return Options(**given)


def _warn(account: Account) -> None:
    for warning in account.warnings:
        warnings.warn(f"{account.place}: {warning}", stacklevel=3)
