"""Values that are costly to build, and that several threads may ask for at the same moment."""

import functools
import threading
from collections.abc import Callable, Hashable
from typing import Any


class Once:
    """Values by key, of which the `size` most recently used are remembered.

    The first thread to ask for a key builds its value, while the others that want it wait.
    """

    def __init__(self, size: int) -> None:
        self._lock = threading.Lock()
        self._slot: Any = functools.lru_cache(size)(lambda key: (threading.Lock(), []))

    def get(self, key: Hashable, build: Callable[[], Any]) -> Any:
        """The value for `key`."""
        with self._lock:
            lock, held = self._slot(key)
        with lock:
            if not held:
                held.append(build())
            return held[0]

    def clear(self) -> None:
        """Forget every value."""
        self._slot.cache_clear()
