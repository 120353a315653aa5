"""Noticing that the user's code has changed since it was traced.

JAX reuses a function's trace even after a global that it reads has changed, which would give the
old study's numbers. It does so for a helper inside `scan` or `jit` too, whichever study calls it,
so each function, class and object is watched as well as each kernel.
"""

import contextlib
import dataclasses
import itertools
import weakref
from collections.abc import Hashable
from typing import Any

from bayesrel_jax.study.execution.once import Once
from bayesrel_jax.study.storage.fingerprint import Survey


@dataclasses.dataclass
class _Record:
    """What is known of one piece of code.

    Attributes:
        states: The digests that count as `digest`. What code changes by itself while it is traced,
            such as a counter, is no change to the study.
        opaque: Where an object cannot be read, it at least shows when another takes its place.
        edition: When it last changed, as a count of all changes; 0 if it never has.
    """

    digest: str = ""
    states: set[str] = dataclasses.field(default_factory=set)
    opaque: list[Any] = dataclasses.field(default_factory=list)
    edition: int = 0

    def changed(self, now: Survey) -> bool:
        """Whether it was in another state before. From here on it is in this one."""
        if now.digest in self.states and [*map(id, now.opaque)] == [*map(id, self.opaque)]:
            return False
        known = bool(self.states)
        self.digest, self.states, self.opaque = now.digest, {now.digest}, now.opaque
        if known:
            self.edition = next(_EDITIONS)
        return known


_EDITIONS = itertools.count(1)
_KERNELS = Once(1024)
_PIECES: weakref.WeakKeyDictionary[Any, _Record] = weakref.WeakKeyDictionary()


class Watch:
    """The code in one kernel. Kernels with equal keys share their traces.

    Attributes:
        changed: Whether any trace of it may be out of date.
        edition: When any part of it last changed. Traces made since then are up to date.
        digest: The digest that it had before it was traced.
        current: The one that it had when this watch began.
        arrays: The NumPy arrays that it refers to.
        jitted: The jitted functions that it calls.
    """

    def __init__(self, key: Hashable, code: Any) -> None:
        now, record = Survey(code), _KERNELS.get(key, _Record)
        self.changed = record.changed(now)
        self.digest, self.current = record.digest, now.digest
        self.arrays, self.jitted = now.arrays, now.jitted
        self._records = [(code, record)]
        for piece in now.own.values():
            with contextlib.suppress(TypeError):  # it cannot be hashed, or held weakly
                self._records.append((piece, _PIECES.setdefault(piece, _Record())))
        for piece, record in self._records[1:]:
            self.changed |= record.changed(Survey(piece))
        self.edition = max(record.edition for _, record in self._records)

    def traced(self) -> None:
        """Accept whatever tracing has just changed."""
        for piece, record in self._records:
            record.states.add(Survey(piece).digest)
