"""Float64 logarithms that a CPU can vectorise, and a way to put them into any function.

XLA calls the C library for each float64 `log` and `log1p`, one number at a time, which also keeps
the arithmetic around it out of the vector units. A likelihood over many units is mostly that.
"""

import functools
import math
from collections.abc import Callable, Sequence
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


def _log(x: Array, less_one: Array | None = None) -> Array:
    """ln x, within a few units in the last place. `less_one` is x - 1, if that is known better."""
    bits = jax.lax.bitcast_convert_type(x, jnp.int64)
    exponent = (bits - _ROOT_HALF_BITS) >> _MANTISSA_BITS
    f = jax.lax.bitcast_convert_type(bits - (exponent << _MANTISSA_BITS), jnp.float64) - 1
    if less_one is not None:
        f = jnp.where(exponent == 0, less_one, f)
    top, bottom = (functools.reduce(lambda s, c: s * f + c, terms) for terms in _pade())
    top = f * top + math.log(2) * exponent.astype(jnp.float64) * bottom
    special = jnp.where(x == 0, -jnp.inf, jnp.where(x > 0, x, jnp.nan))
    # XLA will not repeat a division in every loop that reads its result, so it comes last.
    return jnp.where((x > 0) & (x < jnp.inf), top, special) / bottom


_REPLACEMENTS = {"log": _log, "log1p": lambda x: _log(1 + x, x)}
_CALLS = {"jit": "jaxpr", "custom_jvp_call": "call_jaxpr"}


def with_vector_logs(function: Callable[..., Array]) -> Callable[..., Array]:
    """`function` of arrays, with its logarithms of arrays replaced. It cannot be differentiated."""
    if jax.default_backend() != "cpu" or jnp.result_type(float) != jnp.float64:
        return function
    return lambda *arguments: _run(jax.make_jaxpr(function)(*arguments), arguments)[0]


def _run(closed: jex.ClosedJaxpr, arguments: Sequence[Any]) -> list[Any]:
    jaxpr = closed.jaxpr
    values = dict(zip([*jaxpr.constvars, *jaxpr.invars], [*closed.consts, *arguments], strict=True))

    def read(variable: Any) -> Any:
        return variable.val if isinstance(variable, jex.Literal) else values[variable]

    for equation in jaxpr.eqns:
        primitive, inputs = equation.primitive, list(map(read, equation.invars))
        result: Any = equation.outvars[0].aval if equation.outvars else None
        if primitive.name in _CALLS:
            outputs = _run(equation.params[_CALLS[primitive.name]], inputs)
        elif primitive.name in _REPLACEMENTS and result.size > 1 and result.dtype == jnp.float64:
            outputs = [_REPLACEMENTS[primitive.name](jnp.asarray(inputs[0]))]
        else:
            outputs = _bind(equation, inputs)
        values.update(zip(equation.outvars, outputs, strict=True))
    return list(map(read, jaxpr.outvars))


def _bind(equation: jex.JaxprEqn, inputs: list[Any]) -> list[Any]:
    """Apply one equation as it stands."""
    with equation.ctx.manager:
        outputs = equation.primitive.bind(
            *inputs, **equation.primitive.get_bind_params(equation.params)
        )
    return list(outputs) if equation.primitive.multiple_results else [outputs]
