"""Estimators for studies. A plain function of the data serves too; so does any `Estimator`."""

from bayesrel_jax.study.bayes_estimators import AdjustedTheta, Bayes, PlugIn
from bayesrel_jax.study.estimator import Estimator
from bayesrel_jax.study.likelihood_estimator import MaximumLikelihood

__all__ = ["AdjustedTheta", "Bayes", "Estimator", "MaximumLikelihood", "PlugIn"]
