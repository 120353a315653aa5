"""Digests of a study: its numbers, its structure, and the user's code with what that refers to.

A digest is the same in every process of one Python version. Installed libraries, and those of
their objects that cannot be read, count by name only, so that an upgrade does not orphan a
checkpoint; a resumed run checks their behaviour instead, by computing its first replicates again.
"""

import collections
import contextlib
import dataclasses
import datetime
import dis
import enum
import functools
import hashlib
import inspect
import numbers
import operator
import pathlib
import sys
import types
from collections.abc import Hashable, Iterator, Mapping, Sequence
from typing import Any, NamedTuple

import equinox as eqx
import jax
import numpy as np

# Their `repr` says all that there is to them.
_PLAIN = (
    *(type(None), numbers.Number, str, bytes, bytearray, range, slice, enum.Enum, np.dtype),
    *(datetime.date, datetime.timedelta, pathlib.PurePath),
    *(operator.itemgetter, operator.attrgetter),
)


def digest(item: Any) -> str:
    """A hash of everything that `item` holds or refers to."""
    return Survey(item).digest


class Survey:
    """A walk over everything that an item holds or refers to.

    Attributes:
        digest: The hash of it all.
        own: By id, the user's functions, classes and objects that were met.
        opaque: The objects of installed libraries that could not be read.
        variables: The globals and closures that were met, by their home and their name.
        arrays: The NumPy arrays that were met.
        jitted: The jitted functions that were met.
    """

    def __init__(self, item: Any) -> None:
        self.own: dict[int, Any] = {}
        self.opaque: list[Any] = []
        self.variables: dict[tuple[Hashable, str], Any] = {}
        self.arrays: list[np.ndarray] = []
        self.jitted: list[Any] = []
        self._hash = hashlib.sha256()
        self._open: set[int] = set()
        # Functions and classes are walked once. Holding them keeps their ids from being reused.
        self._done: dict[int, Any] = {}
        self._modules: dict[str, types.ModuleType] = {}
        self._names: set[str] = set()
        self._visit(item)
        self._visit_modules()
        self.digest = self._hash.hexdigest()

    def _note(self, *words: Any) -> None:
        self._hash.update(repr(words).encode())

    def _visit(self, item: Any) -> None:
        if isinstance(item, jax.core.Tracer):
            raise TypeError(
                "a study runs on the host, and cannot hold values that jit, vmap or grad is "
                "tracing; to vary a value, use Study.grid"
            )
        if isinstance(item, np.ndarray | np.generic | jax.Array):
            self._array(item)
        elif isinstance(item, _PLAIN):
            self._note(item)
        elif id(item) in self._open or id(item) in self._done:
            self._note("again", getattr(item, "__name__", None))
        else:
            self._open.add(id(item))
            self._note("(")
            for part in self._parts(item):
                self._visit(part)
            self._note(")")
            self._open.remove(id(item))
            if isinstance(item, type | types.FunctionType):
                self._done[id(item)] = item

    def _visit_modules(self) -> None:
        """Of the user's modules, the members that any code names, however it came by the module."""
        seen: set[tuple[str, str]] = set()
        while named := {
            (title, name)
            for title, module in self._modules.items()
            for name in self._names.intersection(vars(module))
            if (title, name) not in seen and not _is_machinery(name)
        }:
            seen |= named
            for title, name in sorted(named):
                scope = vars(self._modules[title])
                self.variables[id(scope), name] = scope[name]
                self._visit((title, name, scope[name]))

    def _array(self, item: Any) -> None:
        if isinstance(item, np.ndarray):
            self.arrays.append(item)
        if jax.dtypes.issubdtype(item.dtype, jax.dtypes.prng_key):
            item = jax.random.key_data(item)
        array = np.asarray(item)
        self._note(array.dtype.name, array.shape)
        if array.dtype.hasobject:
            self._visit(array.tolist())
        else:
            self._hash.update(array.tobytes())

    def _parts(self, item: Any) -> Iterator[Any]:
        """What identifies an object that is not a plain value."""
        if isinstance(item, types.FunctionType):
            yield from self._function_parts(item)
        elif isinstance(item, types.CodeType):
            arguments = item.co_varnames[: item.co_argcount + item.co_kwonlyargcount]
            yield from (item.co_code, item.co_names, item.co_consts, arguments)
        elif isinstance(item, type):
            yield item.__name__
            for ancestor in item.__mro__:
                if not _is_installed(ancestor.__module__):
                    self.own[id(ancestor)] = ancestor
                    yield _members(ancestor)
        elif isinstance(item, types.MethodType):
            yield from (item.__func__, item.__self__)
        elif isinstance(item, types.BuiltinMethodType):
            yield from (item.__name__, item.__self__)
        elif isinstance(item, functools.partial | functools.partialmethod):
            yield from (item.func, item.args, item.keywords)
        elif isinstance(item, property | functools.cached_property):
            yield item.fget if isinstance(item, property) else item.func
        elif isinstance(item, types.ModuleType):
            if not _is_installed(item.__name__):
                self._modules[item.__name__] = item
            yield item.__name__
        elif isinstance(item, Mapping):
            for key in sorted(item, key=lambda key: key if isinstance(key, str) else digest(key)):
                yield from (key, item[key])
        elif isinstance(item, set | frozenset):
            yield from sorted(map(digest, item))
        elif isinstance(item, list | tuple | collections.deque):
            if type(item) not in (list, tuple):
                yield type(item)
            yield from item
        else:
            yield type(item)
            yield from self._instance_parts(item)

    def _instance_parts(self, item: Any) -> Iterator[Any]:
        kind = type(item)
        own = not _is_installed(kind.__module__) or kind.__name__.endswith("Namespace")
        if own and not isinstance(item, eqx.Module):
            self.own[id(item)] = item
            slots = (slot for base in kind.__mro__ for slot in vars(base).get("__slots__", ()))
            yield getattr(item, "__dict__", None)
            yield [getattr(item, slot, None) for slot in slots if not _is_machinery(slot)]
        elif dataclasses.is_dataclass(item):
            # A field added since version 1 counts only where it is used.
            yield {
                f.name: getattr(item, f.name, None)
                for f in dataclasses.fields(item)
                if not (f.metadata.get("added") and getattr(item, f.name) is None)
            }
        elif hasattr(item, "__array__"):
            yield np.asarray(item)
        elif hasattr(item, "__wrapped__"):
            if isinstance(item, jax.stages.Wrapped) and hasattr(item, "clear_cache"):
                self.jitted.append(item)
            yield item.__wrapped__
        elif not jax.tree_util.all_leaves([item]):
            yield jax.tree.leaves(item)
        elif kind.__module__.startswith("scipy.stats") and hasattr(item, "dist"):
            yield from (item.dist.name, item.args, item.kwds)  # a frozen distribution
        else:
            self.opaque.append(item)
            yield getattr(item, "__name__", None)

    def _function_parts(self, function: types.FunctionType) -> Iterator[Any]:
        scope, code = function.__globals__, function.__code__
        installed = _is_installed(scope.get("__name__", ""))
        yield function.__qualname__ if installed else code
        used = _Used([], set(), []) if installed else _used(code)
        self._names |= used.names
        referred = {(id(scope), name): scope[name] for name in used.globals if name in scope}
        for name, cell in zip(code.co_freevars, function.__closure__ or (), strict=True):
            with contextlib.suppress(ValueError):  # a variable that has no value yet
                referred[id(cell), name] = cell.cell_contents
        yield from referred.values()
        if not installed:
            self.own[id(function)] = function
            self.variables.update(referred.items())
            yield from (function.__defaults__, function.__kwdefaults__, vars(function))
            for name, members, level in used.imports:
                with contextlib.suppress(ImportError):
                    yield __import__(name, scope, None, members, level)


class _Used(NamedTuple):
    """The globals that code reads, all that it may take from a module, and its own imports."""

    globals: list[str]
    names: set[str]
    imports: list[tuple[str, Sequence[str], int]]


@functools.lru_cache(1024)
def _used(code: types.CodeType) -> _Used:
    steps = [step for step in dis.get_instructions(code) if step.opname != "EXTENDED_ARG"]
    read = {step.argval for step in steps if step.opname in ("LOAD_GLOBAL", "LOAD_NAME")}
    names = {*code.co_names, *(text for text in code.co_consts if isinstance(text, str))}
    imports = [
        (step.argval, steps[i - 1].argval or (), steps[i - 2].argval)
        for i, step in enumerate(steps)
        if step.opname == "IMPORT_NAME"
    ]
    for inner in (_used(x) for x in code.co_consts if isinstance(x, types.CodeType)):
        read.update(inner.globals)
        names |= inner.names
        imports += inner.imports
    return _Used(sorted(read), names, imports)


def _members(cls: type) -> dict[str, Any]:
    """What the user wrote in a class, without what Python and dataclasses add to it."""

    def is_written(name: str, member: Any) -> bool:
        function = inspect.unwrap(member)
        return (
            inspect.isfunction(function)
            and not name.startswith("__annotate")
            and not function.__code__.co_qualname.startswith("__create_fn__")
            and not _is_installed(function.__globals__.get("__name__"))
        )

    members = vars(cls).items()
    return {k: v for k, v in members if not _is_machinery(k) or k == "__call__" or is_written(k, v)}


def _is_machinery(name: str) -> bool:
    return name.startswith(("__", "_abc_"))


def _is_installed(module: str | None) -> bool:
    """Whether a module belongs to Python, to this package or to an installed library."""
    package = (module or "").partition(".")[0]
    if package in sys.stdlib_module_names or package in ("bayesrel_jax", "jax", "jaxlib"):
        return True
    file = getattr(sys.modules.get(package), "__file__", None) or ""
    return package != "__main__" and ("site-packages" in file or "dist-packages" in file)
