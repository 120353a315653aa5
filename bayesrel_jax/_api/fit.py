from bayesrel_jax.answers.fit import fit
from bayesrel_jax.answers.result import FitResult

__all__ = ["FitResult", "fit"]
