"""Float64 logarithms that a CPU can vectorise, and a way to put them into any function.

XLA calls the C library for each float64 `log` and `log1p`, one number at a time, which also keeps
the arithmetic around it out of the vector units. A likelihood over many units is mostly that.
"""

import functools
import math
from collections.abc import Callable, Mapping, Sequence
from typing import Any

import jax
import jax.extend.core as jex
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array

_ROOT_HALF_BITS = int(np.sqrt(0.5).view(np.int64))
_MANTISSA_BITS = 52


@functools.cache
def _pade() -> tuple[list[Any], list[Any]]:
    """ln(1 + f) / f as a ratio of polynomials: the 7-point Gauss rule for ∫ dx / (1 + f x).

    For 1 + f between √½ and √2 it errs by less than rounding does.
    """
    nodes, weights = np.polynomial.legendre.leggauss(7)
    factors: Any = [np.poly1d([(x + 1) / 2, 1]) for x in nodes]
    terms: Any = [
        math.prod(factors[:i] + factors[i + 1 :]) * (w / 2) for i, w in enumerate(weights)
    ]
    return np.poly1d(sum(terms)).coeffs.tolist(), np.poly1d(math.prod(factors)).coeffs.tolist()


def _split(x: Array) -> tuple[Array, Array]:
    """The k and f for which x is 2^k (1 + f), with 1 + f between √½ and √2."""
    bits = jax.lax.bitcast_convert_type(x, jnp.int64)
    exponent = (bits - _ROOT_HALF_BITS) >> _MANTISSA_BITS
    mantissa = jax.lax.bitcast_convert_type(bits - (exponent << _MANTISSA_BITS), jnp.float64)
    return exponent, mantissa - 1


def horner(terms: Sequence[float], x: Array) -> Array:
    """A polynomial whose terms, highest power first, become constants of the program."""
    return functools.reduce(lambda s, c: s * x + c, terms[1:], jnp.full_like(x, terms[0]))


def is_wanted() -> bool:
    """Whether this is float64 on a CPU."""
    return jax.default_backend() == "cpu" and jnp.result_type(float) == jnp.float64


def rough_log(x: Array) -> Array:
    """ln x within 1e-11, for positive finite x. It spends no division and no test."""
    if not is_wanted():
        return jnp.log(x)
    nodes = (np.polynomial.chebyshev.chebpts1(14) + 3) * np.sqrt(0.125) - 1
    terms = np.linalg.solve(np.vander(nodes), np.log1p(nodes)).tolist()
    exponent, f = _split(x)
    return horner(terms, f) + math.log(2) * exponent.astype(jnp.float64)


@jax.jit
def _log(x: Array, less_one: Array | None = None) -> Array:
    """ln x, within a few units in the last place. `less_one` is x - 1, if that is known better."""
    exponent, f = _split(x)
    if less_one is not None:
        f = jnp.where(exponent == 0, less_one, f)
    top, bottom = (horner(terms, f) for terms in _pade())
    top = f * top + math.log(2) * exponent.astype(jnp.float64) * bottom
    special = jnp.where(x == 0, -jnp.inf, jnp.where(x > 0, x, jnp.nan))
    # XLA will not repeat a division in every loop that reads its result, so it comes last.
    return jnp.where((x > 0) & (x < jnp.inf), top, special) / bottom


Rules = Mapping[str, Callable[..., Array | None]]
"""By a primitive's name, a function of its inputs and parameters. None leaves it as it is."""


def in_double(function: Callable[..., Array]) -> Callable[..., Array | None]:
    """The rule that applies `function` where all inputs are float64."""

    def rule(*inputs: Any, **_: Any) -> Array | None:
        arrays = [jnp.asarray(x) for x in inputs]
        return function(*arrays) if all(x.dtype == jnp.float64 for x in arrays) else None

    return rule


LOGS: Rules = {"log": in_double(_log), "log1p": in_double(lambda x: _log(1 + x, x))}
_CALLS = {"jit": "jaxpr", "custom_jvp_call": "call_jaxpr"}


def with_vector_logs(function: Callable[..., Any]) -> Callable[..., Any]:
    """`function` of arrays, with its logarithms replaced. It cannot be differentiated."""
    return rewritten(function, LOGS) if is_wanted() else function


def rewritten(function: Callable[..., Any], rules: Rules) -> Callable[..., Any]:
    """`function` of arrays, with `rules` applied outside its loops and branches.

    They apply to arrays, and to scalars that depend on the arguments, which `vmap` may make arrays.
    The result may be any pytree; its leaves that are not traced stay as they are.
    """

    def call(*arguments: Any) -> Any:
        rest: list[Any] = []

        def traced(*arguments: Any) -> Any:
            leaves, tree = jax.tree.flatten(function(*arguments))
            rest.extend([leaves, tree])
            return [x for x in leaves if isinstance(x, jax.core.Tracer)]

        closed = jax.make_jaxpr(traced)(*arguments)
        new = iter(_run(closed, arguments, [True] * len(arguments), rules))
        leaves, tree = rest
        return tree.unflatten(next(new) if isinstance(x, jax.core.Tracer) else x for x in leaves)

    return call


def _run(
    closed: jex.ClosedJaxpr, arguments: Sequence[Any], vary: Sequence[bool], rules: Rules
) -> list[Any]:
    jaxpr = closed.jaxpr
    values = dict(zip([*jaxpr.constvars, *jaxpr.invars], [*closed.consts, *arguments], strict=True))
    varying = {variable for variable, mark in zip(jaxpr.invars, vary, strict=True) if mark}

    def read(variable: Any) -> Any:
        return variable.val if isinstance(variable, jex.Literal) else values[variable]

    for equation in jaxpr.eqns:
        name, inputs = equation.primitive.name, list(map(read, equation.invars))
        marks = [isinstance(x, jex.Var) and x in varying for x in equation.invars]
        if any(marks):
            varying.update(equation.outvars)
        result: Any = equation.outvars[0].aval if equation.outvars else None
        replaced = None
        if name in rules and (any(marks) or result.size > 1):
            replaced = rules[name](*inputs, **equation.params)
        if name in _CALLS:
            outputs = _run(equation.params[_CALLS[name]], inputs, marks, rules)
        else:
            outputs = _bind(equation, inputs) if replaced is None else [replaced]
        values.update(zip(equation.outvars, outputs, strict=True))
    return list(map(read, jaxpr.outvars))


def _bind(equation: jex.JaxprEqn, inputs: list[Any]) -> list[Any]:
    """Apply one equation as it stands."""
    with equation.ctx.manager:
        outputs = equation.primitive.bind(
            *inputs, **equation.primitive.get_bind_params(equation.params)
        )
    return list(outputs) if equation.primitive.multiple_results else [outputs]
