"""Tracing a function, and running its equations again in another form or order."""

from collections.abc import Callable, Mapping, Sequence
from typing import Any

import jax
import jax.extend.core as jex
import jax.numpy as jnp
from jaxtyping import Array

_CALLS = {"jit": "jaxpr", "custom_jvp_call": "call_jaxpr"}
_ROUNDINGS = {"floor", "ceil", "round", "sign"}

Rules = Mapping[str, Callable[..., Array | None]]
"""By a primitive's name, a function of its inputs and parameters. None leaves it as it is."""


def in_double(function: Callable[..., Array]) -> Callable[..., Array | None]:
    """The rule that applies `function` where all inputs are float64."""

    def rule(*inputs: Any, **_: Any) -> Array | None:
        arrays = [jnp.asarray(x) for x in inputs]
        return function(*arrays) if all(x.dtype == jnp.float64 for x in arrays) else None

    return rule


def rewritten(
    function: Callable[..., Any], rules: Rules, *, spare_round: bool = False
) -> Callable[..., Any]:
    """`function` of arrays, with `rules` applied outside its loops and branches.

    They apply to arrays, and to scalars that depend on the arguments, which `vmap` may make arrays.
    With `spare_round` they leave alone what is made only of constants, counts and rounded numbers,
    where the last digit can decide a comparison.
    The result may be any pytree; its leaves that are not traced stay as they are.
    """

    def call(*arguments: Any) -> Any:
        rest: list[Any] = []

        def traced(*arguments: Any) -> Any:
            leaves, tree = jax.tree.flatten(function(*arguments))
            rest.extend([leaves, tree])
            return [x for x in leaves if isinstance(x, jax.core.Tracer)]

        closed = jax.make_jaxpr(traced)(*arguments)
        inputs = jax.tree.leaves(arguments)
        new = iter(_run(closed, inputs, [True] * len(inputs), rules, spare_round)[0])
        leaves, tree = rest
        return tree.unflatten(next(new) if isinstance(x, jax.core.Tracer) else x for x in leaves)

    return call


def _read(values: Mapping[Any, Any], variable: Any) -> Any:
    return variable.val if isinstance(variable, jex.Literal) else values[variable]


def _run(
    closed: jex.ClosedJaxpr,
    arguments: Sequence[Any],
    vary: Sequence[bool],
    rules: Rules,
    spare_round: bool,
) -> tuple[list[Any], list[bool]]:
    """The outputs, and which of them vary."""
    jaxpr = closed.jaxpr
    values = dict(zip([*jaxpr.constvars, *jaxpr.invars], [*closed.consts, *arguments], strict=True))
    varying = {variable for variable, mark in zip(jaxpr.invars, vary, strict=True) if mark}

    def marked(variables: Sequence[Any]) -> list[bool]:
        return [isinstance(x, jex.Var) and x in varying for x in variables]

    for equation in jaxpr.eqns:
        name, inputs = equation.primitive.name, [_read(values, x) for x in equation.invars]
        marks = marked(equation.invars)
        result: Any = equation.outvars[0].aval if equation.outvars else None
        replaced = None
        if name in rules and (any(marks) or (result.size > 1 and not spare_round)):
            replaced = rules[name](*inputs, **equation.params)
        passed = [any(marks)] * len(equation.outvars)
        if name in _CALLS:
            outputs, inner = _run(equation.params[_CALLS[name]], inputs, marks, rules, spare_round)
            passed = inner if spare_round else passed
        else:
            outputs = _bind(equation, inputs) if replaced is None else [replaced]
            if spare_round:
                passed = [any(marks) and not _is_round(equation, x) for x in equation.outvars]
        values.update(zip(equation.outvars, outputs, strict=True))
        varying.update(x for x, mark in zip(equation.outvars, passed, strict=True) if mark)
    return [_read(values, x) for x in jaxpr.outvars], marked(jaxpr.outvars)


def _is_round(equation: jex.JaxprEqn, output: Any) -> bool:
    """Whether `output` is a rounded number, a count or a flag. Random words are none of those."""
    name, dtype = equation.primitive.name, getattr(output.aval, "dtype", None)
    source: Any = equation.invars[0].aval
    if dtype is None or name in _ROUNDINGS or dtype == jnp.bool_:
        return True
    is_word = name == "convert_element_type" and jnp.issubdtype(source.dtype, jnp.unsignedinteger)
    return jnp.issubdtype(dtype, jnp.signedinteger) and not is_word


def _bind(equation: jex.JaxprEqn, inputs: list[Any]) -> list[Any]:
    """Apply one equation as it stands."""
    with equation.ctx.manager:
        outputs = equation.primitive.bind(
            *inputs, **equation.primitive.get_bind_params(equation.params)
        )
    return list(outputs) if equation.primitive.multiple_results else [outputs]
