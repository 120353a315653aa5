from bayesrel_jax.inference.type2 import type2_mle
from bayesrel_jax.models.additive_hazard import AdditiveHazard, HazardShape
from bayesrel_jax.models.poly_weibull import PolyWeibull

__all__ = ["AdditiveHazard", "HazardShape", "PolyWeibull", "type2_mle"]
