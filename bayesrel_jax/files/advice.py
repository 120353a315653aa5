"""Refusals that offer each way to read a column, with the options that choose it."""

from typing import NamedTuple

from bayesrel_jax.files.columns import handle
from bayesrel_jax.files.options import flag
from bayesrel_jax.files.table import Table


class Reading(NamedTuple):
    """One way to read a table: the column for each role, and when it is the right way."""

    roles: dict[str, int]
    when: str


def choose(
    table: Table, trouble: str, readings: list[Reading], ignorable: int | None
) -> ValueError:
    """The error for a doubt between `readings`, likeliest first, and leaving a column unread."""
    offers = [f"{_flags(table, reading.roles)} if {reading.when}" for reading in readings]
    if ignorable is not None:
        offers.append(f"{table.ignoring(ignorable)} if it has no bearing on the fit")
    if len(offers) > 1:
        offers[-1] = f"or {offers[-1]}"
    return ValueError(f"{trouble}: give {'; '.join(offers)}")


def _flags(table: Table, roles: dict[str, int]) -> str:
    flags = (flag(f"{role}_column", handle(table.names, at)) for role, at in roles.items())
    return " with ".join(flags)
