from bayesrel_jax.data.fleet import Fleet
from bayesrel_jax.data.grouped import GroupedEvents
from bayesrel_jax.inference.forecast import Forecast
from bayesrel_jax.inference.growth import GrowthAnalysis, growth, running_mles
from bayesrel_jax.models.power_law import PowerLaw

__all__ = [
    "Fleet",
    "Forecast",
    "GroupedEvents",
    "GrowthAnalysis",
    "PowerLaw",
    "growth",
    "running_mles",
]
