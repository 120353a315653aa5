"""The names of the papers and their tables. Reading it imports no table, and no JAX."""

import dataclasses
import difflib
import importlib
from collections.abc import Iterable, Mapping
from typing import TYPE_CHECKING

if TYPE_CHECKING:
    from bayesrel_jax.papers.cells import Sheet
    from bayesrel_jax.papers.session import Session


@dataclasses.dataclass(frozen=True)
class Paper:
    """A paper. `modules` holds, for each module's name, the titles of its `TABLES`."""

    name: str
    authors: str
    citation: str
    modules: Mapping[str, Mapping[str, str]]


@dataclasses.dataclass(frozen=True)
class Entry:
    """One table, or one group of numbers from a paper's text."""

    paper: Paper
    table: str
    title: str
    module: str

    @property
    def name(self) -> str:
        """What the command calls it."""
        return f"{self.paper.name}-{self.table}"

    def compute(self, session: "Session") -> "Sheet":
        """Import the table's module, and recompute the table."""
        return importlib.import_module(f"{__package__}.{self.module}").TABLES[self.table](session)


PAPERS = (
    Paper(
        "molinares",
        "Molinares (2011)",
        "C. A. Molinares (2011). Parametric and Bayesian Modeling of Reliability and Survival "
        "Analysis. Ph.D. dissertation, University of South Florida.",
        {
            "molinares.power_law": {
                "3.3": "MSE of the Bayes estimate and the MLE of β, with β drawn from its prior",
            },
        },
    ),
)

ENTRIES = tuple(
    Entry(paper, table, title, module)
    for paper in PAPERS
    for module, titles in paper.modules.items()
    for table, title in titles.items()
)


def select(names: Iterable[str]) -> list[Entry]:
    """The tables that these names stand for, each once. A name is a table, a paper or "all"."""
    groups = {"all": list(ENTRIES)}
    for entry in ENTRIES:
        groups.setdefault(entry.paper.name, []).append(entry)
        groups[entry.name] = [entry]
    chosen = {}
    for name in names:
        if name.lower() not in groups:
            near = difflib.get_close_matches(name.lower(), groups, n=1, cutoff=0.4)
            hint = f" Did you mean {near[0]}?" if near else ""
            raise ValueError(
                f"there is no paper or table {name!r}.{hint} `reproduce --list` names them all."
            )
        chosen |= {entry.name: entry for entry in groups[name.lower()]}
    return list(chosen.values())
