from bayesrel_jax.data.events import Events
from bayesrel_jax.data.lifetimes import Lifetimes
from bayesrel_jax.inference.mle import MaximumLikelihoodFit, mle
from bayesrel_jax.inference.posterior import Posterior, posterior
from bayesrel_jax.inference.targets import Curve
from bayesrel_jax.models.base import BayesianModel, Model
from bayesrel_jax.models.distribution import Distribution
from bayesrel_jax.numerics.checks import parameter
from bayesrel_jax.numerics.status import Estimate, Status

__all__ = [
    "BayesianModel",
    "Curve",
    "Distribution",
    "Estimate",
    "Events",
    "Lifetimes",
    "MaximumLikelihoodFit",
    "Model",
    "Posterior",
    "Status",
    "mle",
    "parameter",
    "posterior",
]
