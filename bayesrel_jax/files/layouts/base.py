"""What a layout consists of."""

from collections.abc import Callable
from typing import Generic, NamedTuple, TypeVar

from bayesrel_jax.files.table import Table

Rows = TypeVar("Rows", covariant=True)
Claim = dict[str, int]

# What any row of lifetimes may carry beside its times.
OF_A_UNIT = ("system", "cause", "candidate", "entry", "start_date")


class Layout(NamedTuple, Generic[Rows]):
    """One way in which people lay out their data.

    Attributes:
        name: As in "this option does not apply to {name}".
        recognise: The columns that the layout claims, by role, or None if the table is of another
            kind. It looks at names and at `table.glance`, and raises if the table could be of this
            kind or of another.
        roles: All the roles that it reads. Those left open are filled by the columns' names.
        build: The data, once the roles are filled and the other columns have been judged.
    """

    name: str
    recognise: Callable[[Table], Claim | None]
    roles: tuple[str, ...]
    build: Callable[[Table], Rows]
