"""The names of the papers and their tables. Reading it imports no table, and no JAX."""

import dataclasses
import difflib
import importlib
from collections.abc import Iterable, Mapping
from itertools import product
from typing import TYPE_CHECKING

if TYPE_CHECKING:
    from bayesrel_jax.papers.cells import Sheet
    from bayesrel_jax.papers.session import Session


@dataclasses.dataclass(frozen=True)
class Paper:
    """A paper.

    Attributes:
        modules: For each module's name, the titles of its `TABLES`.
        reuses_kernels: Whether a table can use what an earlier one of its module compiled.
    """

    name: str
    authors: str
    citation: str
    modules: Mapping[str, Mapping[str, str]]
    reuses_kernels: bool = True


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
            "molinares.weibull": {
                "2.1": "Weibull reliability under four priors, n = 10",
                "2.2": "Weibull reliability under Higgins-Tsokos loss, n = 50",
                "2.3": "Weibull reliability under Higgins-Tsokos loss, n = 100",
                "2.4": "Weibull reliability under squared error, n = 10",
                "2.5": "Weibull reliability under squared error, n = 50",
                "2.6": "Weibull reliability under squared error, n = 100",
                **{
                    f"2.{number}": f"Weibull reliability under both losses, shape {shape}, n = {n}"
                    for number, (shape, n) in enumerate(product((2, 4, 6), (10, 50, 100)), 7)
                },
                "2.16": "Integrated squared errors of the two losses' estimates, n = 100",
            },
            "molinares.power_law": {
                "3.2": "The MLE of β from the first failures of Crow's data",
                "3.3": "MSE of the Bayes estimate and the MLE of β, with β drawn from its prior",
                "3.4": "Mean estimates of β = 0.7054",
                "3.5": "Mean and MSE of the MLE of θ = 1.7441",
                "3.6": "Mean and MSE of the adjusted estimate and the MLE of θ = 1.7441",
                "3.7": "Mean and MSE of the adjusted estimate of θ, n = 160",
                "3.8": "Intensities at the mean estimates, n = 40",
                "crow": "Estimates from Crow's data, under squared error",
                "4.2": "Mean estimates of β = 0.7054 under three priors",
                "4.3": "MSE of β under three priors, with β drawn from the Burr",
                "4.4": "Mean and MSE of the estimates of θ = 1.7441 under three priors",
            },
            "molinares.johnson": {
                "5.2": "Wheeler's and the Bayes estimate of a Johnson S_B scale of 86.0315",
                "5.3": "Their MSE, with the scale drawn from its prior",
                "6.1": "MSE of the scale under two losses, with the scale drawn from its prior",
                "6.2": "Relative efficiency of their survival curves, with the scale drawn",
                "6.3": "Mean and MSE of a scale of 85.6 under two losses",
                "6.4": "Relative efficiency of their survival curves, with a scale of 85.6",
            },
        },
    ),
    Paper(
        "camara-tsokos",
        "Camara and Tsokos (2005)",
        "V. A. R. Camara and C. P. Tsokos (2005). Bayesian reliability modeling using Monte Carlo "
        "integration. Journal of Modern Applied Statistical Methods 4(1), article 18.",
        {
            "camara_tsokos.tables": {
                "1": "Bayes and approximate estimates of a gamma scale, from m samples",
                "2": "Weibull example: estimates of the scale, and their curves' errors",
                "3": "Weibull example: direct estimates of reliability",
                "4": "Weibull example: curves fitted to the direct estimates",
                "5": "Gamma example: estimates of the scale, and their curves' errors",
                "6": "Gamma example: direct estimates of reliability",
                "7": "Gamma example: curves fitted to the direct estimates",
            }
        },
    ),
    Paper(
        "alenezi-tsokos",
        "Alenezi and Tsokos",
        "Alenezi and Tsokos, on Bayesian reliability of the power law process under the "
        'Higgins-Tsokos loss (running head "Bayesian Reliability").',
        {
            "alenezi_tsokos.tables": {
                "2": "MSE of the MLE and the Bayes estimate of β, with β drawn from its prior",
                "3": "Mean estimates of β = 0.7054",
                "4": "Mean estimates of θ = 1.7441",
                "5": "Mean and MSE of the adjusted θ, with β drawn from its prior",
                "6": "Mean estimates of β = 0.7054 and θ = 1.7441, n = 40",
                "7": "Intensities at the mean estimates, n = 40",
                "8": "Relative efficiency of the Bayes intensity, n = 40",
                "crow": "Estimates from Crow's data, under Higgins-Tsokos loss",
                "9": "Mean estimates of β = 0.7054 under five priors",
                "10": "MSE of β = 0.7054 under five priors",
                "11": "MSE of β under five priors, with β drawn from the Burr",
                "12": "MSE of θ = 1.7441 under five priors",
            }
        },
        reuses_kernels=False,
    ),
    Paper(
        "pardo-morales-quesada",
        "Pardo, Morales and Quesada",
        "L. Pardo, D. Morales and V. Quesada (received 1990). Extended homogeneous processes and "
        "Bayes estimation of reliability functions.",
        {
            "pardo_morales_quesada": {
                "1": "Reliability under the extended gamma process",
                "2": "Reliability under the extended simple process",
            }
        },
    ),
    Paper(
        "berger-sun",
        "Berger and Sun (1993)",
        "J. O. Berger and D. Sun (1993). Bayesian inference for a class of poly-Weibull "
        "distributions. Technical Report 93-17C, Department of Statistics, Purdue University.",
        {
            "berger_sun": {
                "2": "Prior and posterior moments of a bi-Weibull's scales",
                "quantiles": "The approximation to the posterior quantiles",
                "type2": "The type-II maximum likelihood estimate of the shapes",
            }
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
    chosen: dict[str, Entry] = {}
    for name in names:
        if name.lower() not in groups:
            near = difflib.get_close_matches(name.lower(), groups, n=1, cutoff=0.4)
            hint = f" Did you mean {near[0]}?" if near else ""
            raise ValueError(
                f"there is no paper or table {name!r}.{hint} `reproduce --list` names them all."
            )
        chosen |= {entry.name: entry for entry in groups[name.lower()]}
    return list(chosen.values())
