"""Bayesian reliability estimation and fast Monte Carlo studies in JAX.

The public interface is what this module exports, with the `__all__` of `designs`, `estimators`,
`losses`, `plots` and `priors`. Every other module is private.
"""

import importlib
from typing import TYPE_CHECKING, Any

__version__ = "0.1.0"

_NAMESPACES = ("designs", "estimators", "losses", "plots", "priors")

if TYPE_CHECKING:
    from bayesrel_jax._api import *  # noqa: F403
else:
    # Names load on first use, so that `bayesrel --help` does not wait for JAX.
    def __getattr__(name: str) -> Any:
        if name in _NAMESPACES:
            return importlib.import_module(f"{__name__}.{name}")
        if name == "__all__" or not name.startswith("_"):
            api = importlib.import_module(f"{__name__}._api")
            if name == "__all__":
                return [*api.__all__, *_NAMESPACES]
            if name in api.__all__:
                globals()[name] = getattr(api, name)
                return globals()[name]
        raise AttributeError(f"module {__name__!r} has no attribute {name!r}")

    def __dir__() -> list[str]:
        return sorted(__getattr__("__all__"))
