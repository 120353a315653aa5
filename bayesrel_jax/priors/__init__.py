"""Priors: equinox modules with a log density, a support and, where proper, sampling."""

from bayesrel_jax.priors.base import Prior

__all__ = ["Prior"]
