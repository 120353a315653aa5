"""What every design provides."""

import abc
from typing import Any

from jaxtyping import PRNGKeyArray

from bayesrel_jax.numerics.checks import Checked


class Design(Checked):
    """How a data set is collected. Sizes are static fields, so that every draw has one shape."""

    @abc.abstractmethod
    def simulate(self, key: PRNGKeyArray, model: Any) -> Any:
        """One data set from `model`: any pytree of arrays."""
