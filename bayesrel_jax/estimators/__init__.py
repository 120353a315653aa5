"""Estimators for studies. A plain function of the data serves too; so does any `Estimator`."""

from bayesrel_jax.estimators.base import Estimator
from bayesrel_jax.estimators.bayes import AdjustedTheta, Bayes, PlugIn
from bayesrel_jax.estimators.camara_tsokos import CamaraTsokos
from bayesrel_jax.estimators.kaplan_meier import KaplanMeier
from bayesrel_jax.estimators.maximum_likelihood import MaximumLikelihood
from bayesrel_jax.estimators.type2 import Type2MaximumLikelihood
from bayesrel_jax.estimators.unbiased_scale import UnbiasedScale
from bayesrel_jax.estimators.wheeler import Wheeler

__all__ = [
    "AdjustedTheta",
    "Bayes",
    "CamaraTsokos",
    "Estimator",
    "KaplanMeier",
    "MaximumLikelihood",
    "PlugIn",
    "Type2MaximumLikelihood",
    "UnbiasedScale",
    "Wheeler",
]
