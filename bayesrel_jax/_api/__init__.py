"""The names that the package exports, gathered from one module an area."""

import importlib
import pkgutil

__all__: list[str] = []
for _area in pkgutil.iter_modules(__path__):
    _module = importlib.import_module(f"{__name__}.{_area.name}")
    __all__ += _module.__all__
    globals().update({name: getattr(_module, name) for name in _module.__all__})
