"""The workload for one family and one design: our study, its peers, and their errors."""

import functools
from collections.abc import Callable
from typing import Any

import numpy as np

import bayesrel_jax as br
from benchmarks._two_parameter import ours, peer, plan, reference
from benchmarks._two_parameter.plan import Answers, Samples
from benchmarks.harness import Contender, Workload, relative_error

_CHECKED = 3  # data sets, in the first cell and in the last


def workload(family: str, design: str, quick: bool) -> Workload:
    """Nothing is built or compiled until a contender is run."""
    cells = plan.CELLS[design][: 1 if quick else None]
    replicates = 100 if quick else plan.REPLICATES
    arguments = (family, design, str(len(cells)), str(replicates))
    checked = sorted({0, len(cells) - 1})
    studies = functools.cache(lambda: ours.studies(family, cells))

    @functools.cache
    def samples(cell: int) -> Samples:
        return ours.first_samples(studies()[cell], _CHECKED)

    @functools.cache
    def exact(cell: int) -> Answers:
        return reference.answers(family, samples(cell))

    def contender(
        name: str, run: Callable[[], Any], answers: Callable[[int], Answers], **options: Any
    ) -> Contender:
        found = functools.cache(answers)

        def error(part: str, output: Any) -> float:
            if isinstance(output, br.StudyResult) and any(row.failed for row in output):
                return np.inf
            pairs = [(getattr(found(cell), part), getattr(exact(cell), part)) for cell in checked]
            return max(relative_error(*pair) for pair in pairs)

        return Contender(
            name,
            run,
            len(cells) * replicates,
            error=functools.partial(error, "estimates"),
            interval_error=functools.partial(error, "ends"),
            **options,
        )

    def numpy(way: str, **targets: float) -> Contender:
        return contender(
            f"NumPy, {way} quantiles",
            lambda: peer.run(family, cells, replicates, way),
            lambda cell: peer.Estimator(family, cells[cell], way)(samples(cell)),
            cold=("-m", peer.__name__, *arguments, way),
            **targets,
        )

    return Workload(
        f"{family} {design}",
        contender(
            "bayesrel",
            lambda: br.run(studies(), replicates, progress=False),
            lambda cell: ours.first_answers(studies()[cell], replicates, _CHECKED),
            cold=("-m", ours.__name__, *arguments),
        ),
        [numpy("weighted", target=1, cold_target=1 / 3), numpy("tabulated")],
    )
