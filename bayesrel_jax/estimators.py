"""Estimators for studies. A plain function of the data serves too; so does any `Estimator`."""

from bayesrel_jax.study.bayes_estimators import AdjustedTheta, Bayes, PlugIn
from bayesrel_jax.study.empirical import KaplanMeier
from bayesrel_jax.study.estimator import Estimator
from bayesrel_jax.study.lifetime_estimators import CamaraTsokos, UnbiasedScale, Wheeler
from bayesrel_jax.study.likelihood_estimator import MaximumLikelihood
from bayesrel_jax.study.type2_estimator import Type2MaximumLikelihood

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
