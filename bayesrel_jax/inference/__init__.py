"""Posteriors and maximum likelihood."""

import importlib
import pkgutil

# A model's own algorithms register with `posterior` and `mle` as their modules load.
for _module in pkgutil.iter_modules(__path__):
    importlib.import_module(f"{__name__}.{_module.name}")
