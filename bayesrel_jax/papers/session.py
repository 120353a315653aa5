"""One run of `reproduce`: its settings, and the studies that its tables share."""

import dataclasses
import functools
import math
import warnings
from collections.abc import Callable
from typing import Any, TypeVar

import numpy as np

import bayesrel_jax as br
from bayesrel_jax.papers.cells import Computed

Result = TypeVar("Result")


@dataclasses.dataclass
class Session:
    """`replicates` replaces each study's own count. `progress` is passed to `br.run`."""

    replicates: int | None = None
    seed: int = 0
    progress: bool | None = False
    _done: dict[Any, Any] = dataclasses.field(default_factory=dict, repr=False)

    def run(self, studies: Any, replicates: int, **options: Any) -> "br.StudyResult":
        """Run studies at `replicates`, unless the session has a count of its own."""
        with warnings.catch_warnings():
            # Each cell reports its own failures and heavy tails.
            warnings.filterwarnings("ignore", category=RuntimeWarning, module=__name__)
            count = self.replicates or replicates
            return br.run(studies, count, self.seed, progress=self.progress, **options)


def shared(work: Callable[..., Result]) -> Callable[..., Result]:
    """Make `work(session, *arguments)` run once a session, however many tables ask for it."""

    @functools.wraps(work)
    def once(session: Session, *arguments: Any) -> Result:
        if (work, arguments) not in session._done:
            session._done[work, arguments] = work(session, *arguments)
        return session._done[work, arguments]

    return once


def measured(row: Any, measure: str, paper_replicates: int, element: Any = ()) -> Computed:
    """A measure from a study's row, for a paper that averaged over `paper_replicates`."""
    value, error, failed = (
        np.asarray(getattr(row, name))[element] for name in (measure, f"{measure}_mcse", "failed")
    )
    return Computed(
        float(value),
        float(error),
        paper_error=float(error) * math.sqrt(row.replicates / paper_replicates),
        replicates=row.replicates,
        failed=int(failed),
        heavy_tail=measure in row.unreliable,
    )
