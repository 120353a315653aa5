from bayesrel_jax.study.definition import Study
from bayesrel_jax.study.integrals import CurveOver
from bayesrel_jax.study.replay import replay
from bayesrel_jax.study.result import StudyResult
from bayesrel_jax.study.run import run

__all__ = ["CurveOver", "Study", "StudyResult", "replay", "run"]
