"""A printed number beside its recomputation, and the one rule that gives their verdict."""

import dataclasses
import decimal
import math
from collections.abc import Callable, Iterable, Mapping, Sequence

from bayesrel_jax.report.document import Figure

AGREES, DIFFERS, NOT_COMPARABLE = VERDICTS = ("agrees", "differs", "not-comparable")

# Some 600 cells are simulated. At three standard errors, most runs would have one differ by chance.
STANDARD_ERRORS = 4

RULE = (
    "A cell agrees if the two values lie within one unit of the last printed digit, plus "
    f"{STANDARD_ERRORS} standard errors (ours and the paper's, combined), and differs if not. It "
    "is not-comparable if the paper leaves out an input, or if it would agree but the paper prints "
    "only one unpublished sample."
)
UNKNOWN = "The cause is unknown."
_ONE_SAMPLE = (
    "The paper prints one sample's estimate, but not the sample. The computed value is the mean "
    "over samples from the stated model."
)
_ILLEGIBLE = "The printed value cannot be read in the scanned copy."
_ADDED = "The paper has no such cell."


@dataclasses.dataclass(frozen=True)
class Computed:
    """A recomputed number. Whatever makes one is never handed the printed value.

    Attributes:
        error: Its Monte Carlo standard error; None if nothing was simulated.
        paper_error: The standard error that the paper's own simulation, or the rounding of its
            printed inputs, puts on the printed value.
        replicates: How many were simulated.
        paper_replicates: How many the paper simulated.
        failed: How many of those gave no estimate.
        heavy_tail: Whether heavy tails make `error` unreliable.
        inferred: Inputs that the paper does not print, and that had to be worked out.
        missing: Says which input the paper leaves out, if it could not be worked out.
        one_sample: Whether the paper's number comes from a single, unpublished sample.
    """

    value: float
    error: float | None = None
    paper_error: float = 0.0
    replicates: int | None = None
    paper_replicates: int = 0
    failed: int = 0
    heavy_tail: bool = False
    inferred: tuple[str, ...] = ()
    missing: str = ""
    one_sample: bool = False

    def inferring(self, *inputs: str) -> "Computed":
        """The same number, marked as resting on these inferred inputs too."""
        return dataclasses.replace(self, inferred=tuple(dict.fromkeys(self.inferred + inputs)))


@dataclasses.dataclass(frozen=True)
class Cell:
    """One cell of a table.

    Attributes:
        text: The paper's number with its digits as printed, or a bound such as "<1". It is "?"
            if the scan is illegible, and None for a cell that the paper does not have.
        cause: What to say if the cell differs.
    """

    row: str
    column: str
    text: str | None
    computed: Computed
    cause: str = UNKNOWN

    @property
    def printed(self) -> float | None:
        """The paper's number, if it prints one."""
        return None if self.text is None or self.text[0] in "<?" else float(self.text)

    @property
    def tolerance(self) -> float | None:
        """How far apart the two values may lie."""
        if self.text is None or self.text == "?":
            return None
        noise = STANDARD_ERRORS * math.hypot(self.computed.error or 0.0, self.computed.paper_error)
        if self.printed is None:
            return noise
        # A whole unit, because the papers cut digits off as often as they round them.
        return 10.0 ** int(decimal.Decimal(self.text).as_tuple().exponent) + noise

    @property
    def verdict(self) -> str:
        """One of `VERDICTS`, by `RULE`. A value that could not be computed differs."""
        tolerance = self.tolerance
        if self.text is None or tolerance is None or self.computed.missing:
            return NOT_COMPARABLE
        gap = self.computed.value - float(self.text.removeprefix("<"))
        if not (gap if self.printed is None else abs(gap)) <= tolerance < math.inf:
            return DIFFERS
        return NOT_COMPARABLE if self.computed.one_sample else AGREES

    @property
    def reason(self) -> str | None:
        """Why the cell does not agree."""
        if self.text is None:
            return _ADDED
        if self.text == "?":
            return _ILLEGIBLE
        if self.verdict == NOT_COMPARABLE:
            return self.computed.missing or _ONE_SAMPLE
        if not math.isfinite(self.computed.value + (self.tolerance or 0.0)):
            return "The value, or its standard error, could not be computed."
        return self.cause if self.verdict == DIFFERS else None


@dataclasses.dataclass(frozen=True)
class Sheet:
    """A recomputed table. `key` heads the column that names the rows, and may be empty."""

    key: str
    cells: Sequence[Cell]
    notes: Sequence[str] = ()
    figures: Sequence[Figure] = ()


@dataclasses.dataclass(frozen=True)
class Printed:
    """A table as the paper prints it.

    Each line of `text` holds a row's name and then one value a column. A dash is an empty cell.
    """

    key: str
    columns: Sequence[str]
    text: str

    @property
    def rows(self) -> dict[str, dict[str, str]]:
        """The values by row and then column."""
        lines = (line.strip().rsplit(None, len(self.columns)) for line in self.text.splitlines())
        return {
            name: dict(zip(self.columns, values, strict=True))
            for name, *values in filter(None, lines)
        }

    def against(
        self,
        compute: Callable[[str, str], Computed],
        *,
        causes: Mapping[str | tuple[str, str], str] | None = None,
        cause: str = UNKNOWN,
        added: Sequence[str] = (),
        notes: Iterable[str] = (),
        figures: Iterable[Figure] = (),
    ) -> Sheet:
        """Set each printed value beside `compute(row, column)`.

        Args:
            compute: It gets the names of a row and a column, and nothing else.
            causes: Why a cell would differ: by (row, column), by column or by row.
            cause: The same for all other cells.
            added: Further columns, which the paper does not have.
            notes: What a reader should know about the table.
            figures: The paper's figures that go with it.
        """
        known, cells = causes or {}, []
        for row, values in self.rows.items():
            for column in (*self.columns, *added):
                if values.get(column) != "-":
                    why = known.get((row, column)) or known.get(column) or known.get(row, cause)
                    cells.append(Cell(row, column, values.get(column), compute(row, column), why))
        return Sheet(self.key, cells, list(notes), list(figures))
