from bayesrel_jax.inference.kaplan_meier import kaplan_meier
from bayesrel_jax.models.extended_process import ExtendedProcess
from bayesrel_jax.models.levy import LevyMeasure

__all__ = ["ExtendedProcess", "LevyMeasure", "kaplan_meier"]
