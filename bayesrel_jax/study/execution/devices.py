"""Which devices a study runs on, and in which precision."""

import contextlib
import os
from collections.abc import Iterator
from typing import Any

import jax
import numpy as np

INSTALL = {
    "NVIDIA GPU": 'pip install "jax[cuda13]", or ".[cuda]" in the checkout',
    "Cloud TPU": 'pip install "jax[tpu]", or ".[tpu]" in the checkout',
}
_PLATFORMS = ("cpu", "gpu", "cuda", "rocm", "tpu")


def find_devices(asked: Any = None) -> tuple[Any, ...]:
    """The local devices of a platform, or the given devices. An absent platform is an error."""
    if asked is None:
        asked = jax.config.jax_default_device  # type: ignore[attr-defined]
    if asked is not None and not isinstance(asked, str):
        devices = tuple(asked) if isinstance(asked, list | tuple) else (asked,)
        if not devices or not all(isinstance(device, jax.Device) for device in devices):
            raise ValueError(f"devices is {asked!r:.80}, but it must name a platform or devices")
        return devices
    if asked is not None and asked not in _PLATFORMS:
        raise ValueError(f"the device is {asked!r}, but it must be one of {', '.join(_PLATFORMS)}")
    try:
        return tuple(jax.local_devices(backend=asked))
    except (RuntimeError, AssertionError) as error:  # the second: JAX_PLATFORMS left no backend
        wanted = asked or os.environ.get("JAX_PLATFORMS", "usable")
        advice = "; ".join(f"for {kind}, {command}" for kind, command in INSTALL.items())
        detail = f" ({error})" if str(error) else ""
        raise ValueError(
            f"JAX finds no {wanted} device{detail}. To add support: {advice}"
        ) from None


def cores() -> int:
    """How many cores this process may use."""
    return len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count() or 1


def precision_name(dtype: Any) -> str:
    """ "float32" or "float64", from anything that NumPy takes for one of them."""
    with contextlib.suppress(TypeError):
        if (name := np.dtype(dtype).name) in ("float32", "float64"):
            return name
    raise ValueError(f"dtype is {dtype!r}, but it must be 'float64' or 'float32'")


@contextlib.contextmanager
def precision(dtype: str) -> Iterator[None]:
    """Fix, for this thread, the settings that change a replicate. Never enter it in a trace."""
    with jax.enable_x64(dtype == "float64"), jax.threefry_partitionable(True):
        yield
