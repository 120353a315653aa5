from bayesrel_jax.inference.methods import CamaraTsokos, GaussLaguerre, ImportanceSampling
from bayesrel_jax.models.exponential import Exponential
from bayesrel_jax.models.gamma import Gamma
from bayesrel_jax.models.johnson_sb import JohnsonSB
from bayesrel_jax.models.lognormal import LogNormal
from bayesrel_jax.models.weibull import Weibull, WeibullTheta

__all__ = [
    "CamaraTsokos",
    "Exponential",
    "Gamma",
    "GaussLaguerre",
    "ImportanceSampling",
    "JohnsonSB",
    "LogNormal",
    "Weibull",
    "WeibullTheta",
]
