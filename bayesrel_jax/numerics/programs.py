"""`jit` whose compiled programs can outlive the process, so that a command need not trace them.

JAX's own cache is keyed by the traced program: it saves compiling, but tracing still takes seconds
in every process. This one is keyed by the package's files and the call's structure. It holds native
code, as JAX's does, and so belongs in the user's private cache folder. It is disposable.
"""

import contextlib
import functools
import hashlib
import os
import pickle
import platform
import sys
import tempfile
from collections.abc import Callable, Iterator
from pathlib import Path
from typing import Any, TypeVar, cast

import equinox as eqx
import jax
import jax.lib
import jax.numpy as jnp
import numpy as np
from jax.experimental import serialize_executable

from bayesrel_jax.numerics.checks import is_traced

Function = TypeVar("Function", bound=Callable[..., Any])

_folder: Path | None = None
_LARGE = 20_000  # numbers in an argument, from which optimising pays
# A command runs most programs for milliseconds, so how long they take to compile matters more.
_QUICK_TO_COMPILE: dict[str, Any] = {
    "xla_cpu_use_fusion_emitters": False,
    "xla_backend_optimization_level": 0,
}


@contextlib.contextmanager
def kept_in(folder: Path | None) -> Iterator[None]:
    """Keep programs in `folder`. No call may hold a user's code, which can change."""
    global _folder
    before, _folder = _folder, folder
    try:
        yield
    finally:
        _folder = before


def program(function: Function) -> Function:
    """`eqx.filter_jit` for a module-level function, which `kept_in` can keep on disk."""
    jitted = eqx.filter_jit(function)
    loaded: dict[Any, Callable[..., Any] | None] = {}

    @functools.wraps(function)
    def call(*arguments: Any, **keywords: Any) -> Any:
        # An accelerator's libraries may need setting up by a trace, as LAPACK does below.
        if _folder is None or jax.default_backend() != "cpu" or is_traced((arguments, keywords)):
            return jitted(*arguments, **keywords)
        arrays, form = _split((arguments, keywords))
        key = form, tuple((a.shape, str(a.dtype)) for a in arrays), jnp.result_type(float)
        if key not in loaded:
            loaded[key] = _fetch(function, key, arrays, _folder)
        stored = loaded[key]
        return jitted(*arguments, **keywords) if stored is None else stored(arrays)

    return cast(Function, call)


def _split(tree: Any) -> tuple[list[Any], Any]:
    """A pytree's arrays, and the hashable rest."""
    leaves, structure = jax.tree.flatten(tree)
    rest = tuple(None if eqx.is_array(leaf) else (type(leaf), leaf) for leaf in leaves)
    return [leaf for leaf in leaves if eqx.is_array(leaf)], (structure, rest)


def _join(arrays: Any, form: Any) -> Any:
    (structure, rest), remaining = form, iter(arrays)
    return structure.unflatten([next(remaining) if kept is None else kept[1] for kept in rest])


@functools.cache
def _installation() -> bytes:
    """Whatever else a compiled program depends on."""
    files = sorted(Path(__file__).parents[1].rglob("*.py"))
    stamps = [(str(file), (s := file.stat()).st_mtime_ns, s.st_size) for file in files]
    versions = sys.version, jax.__version__, jax.lib.__version__, eqx.__version__, np.__version__
    flags = sorted((k, v) for k, v in os.environ.items() if k.startswith(("XLA_", "JAX_")))
    return repr((stamps, versions, flags, platform.node(), jax.local_devices())).encode()


def _fetch(function: Any, key: Any, arrays: list[Any], folder: Path) -> Callable[..., Any] | None:
    """The program from disk, compiled and stored first if need be; None if it cannot be named."""
    try:
        named = pickle.dumps((function.__module__, function.__qualname__, key))
    except Exception:  # the call holds a lambda, or the like
        return None
    path = folder / f"{hashlib.sha256(_installation() + named).hexdigest()}.program"
    try:
        stored = path.read_bytes()
        if hashlib.sha256(stored[32:]).digest() != stored[:32]:
            raise ValueError("damaged")
        (code, inputs, outputs), blank = pickle.loads(stored[32:])
        if b"lapack_" in code:
            _bind_lapack()
        devices = jax.local_devices()[:1]
        compiled = serialize_executable.deserialize_and_load(
            code, inputs, outputs, execution_devices=devices
        )
    except Exception:  # whatever is wrong with a cache entry, the cure is to make it again
        compiled, blank = _compile(function, key[0], arrays)
        with contextlib.suppress(Exception):
            _write(path, pickle.dumps((serialize_executable.serialize(compiled), blank)))
    form = _split(blank)[1]
    return lambda arrays: _join(compiled(arrays), form)


@functools.cache
def _bind_lapack() -> None:
    """JAX looks up LAPACK as it first lowers a call to it. Until then, such a call crashes."""
    jax.jit(jnp.linalg.cholesky).lower(np.eye(2))


def _compile(function: Any, form: Any, arrays: list[Any]) -> tuple[Any, Any]:
    """The program, and its result with empty arrays: a module pickles, but its treedef does not."""
    blanks = []

    def flat(arrays: list[Any]) -> list[Any]:
        arguments, keywords = _join(arrays, form)
        results, result_form = _split(function(*arguments, **keywords))
        blanks.append(_join([np.zeros(0)] * len(results), result_form))
        return results

    shapes = [jax.ShapeDtypeStruct(array.shape, array.dtype) for array in arrays]
    lowered = jax.jit(flat).lower(shapes)
    # A program that came out of JAX's own cache cannot be serialised again: keep it out.
    setting = "jax_persistent_cache_min_compile_time_secs"
    before = getattr(jax.config, setting)
    jax.config.update(setting, float("inf"))
    try:
        large = max((array.size for array in arrays), default=0) > _LARGE
        return lowered.compile(None if large else _QUICK_TO_COMPILE), blanks[0]
    except jax.errors.JaxRuntimeError:  # a later XLA may not know the options
        return lowered.compile(), blanks[0]
    finally:
        jax.config.update(setting, before)


def _write(path: Path, content: bytes) -> None:
    with tempfile.NamedTemporaryFile(dir=path.parent, delete=False) as file:
        file.write(hashlib.sha256(content).digest() + content)
    Path(file.name).replace(path)
