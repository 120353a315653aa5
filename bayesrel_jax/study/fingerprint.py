"""Digests of a study: its numbers, its structure, and the user's code with what that refers to.

A digest is the same in every process of one Python version. Installed libraries count by name
only, so that an upgrade does not orphan a checkpoint; a resumed run checks their behaviour
instead, by computing its first replicates again.
"""

import dataclasses
import dis
import enum
import functools
import hashlib
import sys
import types
from collections.abc import Iterator, Mapping
from typing import Any

import jax
import numpy as np

_PLAIN = (type(None), bool, int, float, complex, str, bytes, range, slice, enum.Enum, np.dtype)


def digest(item: Any) -> str:
    """A hash of everything that `item` holds or refers to."""
    walk = _Walk()
    walk.visit(item)
    return walk.hash.hexdigest()


class _Walk:
    def __init__(self) -> None:
        self.hash = hashlib.sha256()
        self.open: set[int] = set()
        # Functions and classes are walked once. Holding them keeps their ids from being reused.
        self.done: dict[int, Any] = {}

    def note(self, *words: Any) -> None:
        self.hash.update(repr(words).encode())

    def visit(self, item: Any) -> None:
        if isinstance(item, jax.core.Tracer):
            raise TypeError(
                "a study runs on the host, and cannot hold values that jit, vmap or grad is "
                "tracing; to vary a value, use Study.grid"
            )
        if isinstance(item, np.ndarray | np.generic | jax.Array):
            self.array(item)
        elif isinstance(item, _PLAIN):
            self.note(item)
        elif id(item) in self.open or id(item) in self.done:
            self.note("again", getattr(item, "__name__", None))
        else:
            self.open.add(id(item))
            self.note("(")
            for part in _parts(item):
                self.visit(part)
            self.note(")")
            self.open.remove(id(item))
            if isinstance(item, type | types.FunctionType):
                self.done[id(item)] = item

    def array(self, item: Any) -> None:
        if jax.dtypes.issubdtype(item.dtype, jax.dtypes.prng_key):
            item = jax.random.key_data(item)
        array = np.asarray(item)
        self.note(array.dtype.name, array.shape)
        if array.dtype.hasobject:
            self.visit(array.tolist())
        else:
            self.hash.update(array.tobytes())


def _parts(item: Any) -> Iterator[Any]:
    """What identifies an object that is not a plain value."""
    if isinstance(item, types.FunctionType):
        yield from _function_parts(item)
    elif isinstance(item, types.CodeType):
        yield from (item.co_code, item.co_names, item.co_consts)
    elif isinstance(item, type):
        yield item.__name__
        for ancestor in item.__mro__:
            if not _is_installed(ancestor.__module__):
                members = vars(ancestor).items()
                yield {k: v for k, v in members if k == "__call__" or not _is_machinery(k)}
    elif isinstance(item, types.MethodType):
        yield from (item.__func__, item.__self__)
    elif isinstance(item, functools.partial):
        yield from (item.func, item.args, item.keywords)
    elif isinstance(item, property):
        yield item.fget
    elif isinstance(item, types.ModuleType):
        yield item.__name__
    elif isinstance(item, Mapping):
        for key in sorted(item, key=lambda key: key if isinstance(key, str) else digest(key)):
            yield from (key, item[key])
    elif isinstance(item, set | frozenset):
        yield from sorted(map(digest, item))
    elif isinstance(item, list | tuple):
        if type(item) not in (list, tuple):
            yield type(item)
        yield from item
    else:
        yield type(item)
        yield from _instance_parts(item)


def _instance_parts(item: Any) -> Iterator[Any]:
    if dataclasses.is_dataclass(item):
        yield {field.name: getattr(item, field.name, None) for field in dataclasses.fields(item)}
    elif isinstance(item, types.SimpleNamespace) or not _is_installed(type(item).__module__):
        yield getattr(item, "__dict__", None)
        yield [getattr(item, slot, None) for slot in getattr(item, "__slots__", ())]
    elif hasattr(item, "__array__"):
        yield np.asarray(item)
    elif hasattr(item, "__wrapped__"):
        yield item.__wrapped__
    elif not jax.tree_util.all_leaves([item]):
        yield jax.tree.leaves(item)
    else:
        yield getattr(item, "__name__", None)


def _function_parts(function: types.FunctionType) -> Iterator[Any]:
    installed = _is_installed(function.__globals__.get("__name__", ""))
    yield function.__qualname__ if installed else function.__code__
    used = [] if installed else sorted(set(_names(function.__code__)))
    names, scope = [name for name, _ in used], function.__globals__
    referred = [scope[name] for name, is_global in used if is_global and name in scope]
    for cell in function.__closure__ or ():
        try:
            referred.append(cell.cell_contents)
        except ValueError:  # a variable that has no value yet
            referred.append(None)
    for value in referred:
        yield value
        if isinstance(value, types.ModuleType) and not _is_installed(value.__name__):
            yield {name: vars(value)[name] for name in names if name in vars(value)}
    if not installed:
        yield from (function.__defaults__, function.__kwdefaults__)


def _names(code: types.CodeType) -> Iterator[tuple[str, bool]]:
    """The names that code uses, and whether each is a global rather than an attribute."""
    for instruction in dis.get_instructions(code):
        if instruction.opcode in dis.hasname:
            yield instruction.argval, instruction.opname in ("LOAD_GLOBAL", "LOAD_NAME")
    for constant in code.co_consts:
        if isinstance(constant, types.CodeType):
            yield from _names(constant)


def _is_machinery(name: str) -> bool:
    return name.startswith(("__", "_abc_"))


def _is_installed(module: str | None) -> bool:
    """Whether a module belongs to Python, to this package or to an installed library."""
    package = (module or "").partition(".")[0]
    if package in sys.stdlib_module_names or package in ("bayesrel_jax", "jax", "jaxlib"):
        return True
    file = getattr(sys.modules.get(package), "__file__", None) or ""
    return package != "__main__" and ("site-packages" in file or "dist-packages" in file)
