"""What a user's subclass overrides, and so which of the package's short cuts still hold for it.

A closed form, a sufficient statistic or a direct sampler is right only for the class that it was
written for. A subclass inherits it all the same, and would get its parent's answer in silence.
"""

import dataclasses
import inspect
from collections.abc import Callable, Collection
from typing import Any, TypeVar

from bayesrel_jax.numerics.checks import parameter_fields

Method = TypeVar("Method")

_CONSTRUCTORS = ("__init__", "__post_init__")


def overrides(cls: type) -> frozenset[str]:
    """The names of the package's members that a user's class replaces. Additions are not listed."""
    written: set[str] = set()
    replaced: set[str] = set()
    for ancestor in cls.__mro__:
        if not is_built_in(ancestor):
            written.update(name for name, x in vars(ancestor).items() if _is_written(name, x))
        elif written:
            replaced.update(written.intersection([*vars(ancestor), *_CONSTRUCTORS]))
            replaced.update(written.intersection(getattr(ancestor, "__dataclass_fields__", ())))
    return frozenset(replaced)


def differences(cls: type, parent: type) -> list[str]:
    """What sets a subclass apart from `parent`, as far as an algorithm for `parent` is concerned.

    A class may list, as `_never_assumed`, the members on which none of its algorithms relies.
    """
    found = set(overrides(cls))
    if _domains(cls) != _domains(parent):
        found.add("the parameters")
    return sorted(found.difference(getattr(parent, "_never_assumed", ())))


def behaves_as(cls: type, parent: type, *, apart_from: Collection[str] = ()) -> bool:
    """Whether an algorithm that was written for `parent` may serve `cls`.

    It may if `cls` is `parent`, or a subclass with the same parameters that overrides nothing but
    `apart_from`. Such a subclass may have added methods: evaluate targets on it, not on `parent`.
    """
    return issubclass(cls, parent) and set(differences(cls, parent)) <= set(apart_from)


def require_behaviour(cls: type, parent: type, who: str) -> None:
    """Raise unless the subclass `cls` behaves as `parent`. For where no general path exists."""
    if changed := differences(cls, parent):
        raise TypeError(
            f"{who} holds only for {parent.__name__} as it stands, "
            f"but {cls.__name__} overrides {', '.join(changed)}"
        )


def has_log_twin(model: Any, name: str) -> bool:
    """Whether `log_name` may stand for the logarithm of `name`.

    It may not if a user's class has redefined `name` since `log_name` was written.
    """
    for ancestor in type(model).__mro__:
        if f"log_{name}" in vars(ancestor):
            break
        if name in vars(ancestor) and not is_built_in(ancestor):
            return f"log_{name}" in getattr(model, "__dict__", ())
    return hasattr(model, f"log_{name}")


def recast(module: Any, cls: type) -> Any:
    """An instance of a parent or a subclass, with the fields of `module`. Nothing is checked."""
    copy: Any = object.__new__(cls)
    for field in dataclasses.fields(cls):
        object.__setattr__(copy, field.name, getattr(module, field.name))
    return copy


def assuming(*names: str) -> Callable[[Method], Method]:
    """Mark a method as a short cut that holds only while the named members are not overridden.

    A subclass that overrides one of them inherits the next, more general definition instead, or
    none. If it overrides the marked method itself, `super()` gives it the parent's own answer, in
    which none of its overrides has a part.
    """

    def mark(method: Any) -> Any:
        return _ShortCut(method, frozenset(names))

    return mark


class _ShortCut:
    """The descriptor behind `assuming`."""

    def __init__(self, method: Any, assumed: frozenset[str]) -> None:
        self._method, self._assumed = method, assumed
        self.__doc__ = method.__doc__

    def __set_name__(self, home: type, name: str) -> None:
        self._home, self._name = home, name

    def __get__(self, instance: Any, cls: type) -> Any:
        replaced = frozenset() if is_built_in(cls) else overrides(cls)
        if self._name in replaced and instance is not None:  # so this is a call through `super()`
            parent = next(c for c in cls.__mro__ if is_built_in(c) and issubclass(c, self._home))
            return self._method.__get__(recast(instance, parent), parent)
        if replaced & self._assumed:
            return getattr(super(self._home, cls if instance is None else instance), self._name)
        return self._method.__get__(instance, cls)


def is_built_in(cls: type) -> bool:
    """Whether a class is this package's own."""
    return cls.__module__.partition(".")[0] == "bayesrel_jax"


def _is_written(name: str, member: Any) -> bool:
    """Whether a member is the user's doing, and not that of Python, dataclasses or equinox."""
    if name in _CONSTRUCTORS:
        code = getattr(inspect.unwrap(member), "__code__", None)
        return code is not None and not code.co_qualname.startswith("__create_fn__")
    return not name.startswith(("__", "_abc_"))


def _domains(cls: type) -> dict[str, Any]:
    return {name: field.metadata["domain"] for name, field in parameter_fields(cls).items()}
