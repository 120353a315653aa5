"""Slips in a user's code that would give plausible, wrong numbers."""

import types
import warnings
from collections.abc import Callable, Hashable, Iterable
from typing import Any

import equinox as eqx
import jax
import numpy as np

from bayesrel_jax.numerics.jaxprs import constants
from bayesrel_jax.study.storage.fingerprint import Survey, digest

Variables = dict[tuple[Hashable, str], str]


def variables_of(truth: Any, *others: Any) -> Variables:
    """The digest, as of now, of each thing in a study that its maker could go on to change."""
    survey = Survey((truth, others))
    objects = (x for x in survey.own.values() if not isinstance(x, type | types.FunctionType))
    found = survey.variables | {(id(x), type(x).__name__): x for x in objects}
    return {key: digest(value) for key, value in (found | {(id(truth), "truth"): truth}).items()}


def warn_of_shared_variables(scenarios: Iterable[Variables]) -> None:
    """Warn if scenarios were made with different values of one variable, as a loop makes them."""
    first: Variables = {}
    for variables in scenarios:
        for key, value in variables.items():
            if first.setdefault(key, value) != value:
                warnings.warn(
                    f"`{key[1]}` changed between the making of one scenario and another, but they "
                    "share it, so all of them will run with its latest value. Make each scenario "
                    "in a call of its own, as Study.grid does.",
                    RuntimeWarning,
                    stacklevel=4,
                )
                return


def check_draws(simulate: Callable[[Any], Any]) -> None:
    """Raise if two traces differ. A draw that is made while tracing serves every replicate."""

    def built_in() -> str:
        def arrays(words: Any) -> Any:  # a new function each time, or JAX would not trace it again
            return eqx.filter(simulate(words), eqx.is_array)

        traced = jax.jit(arrays).trace(np.zeros(2, np.uint32))
        numbers = constants(traced.jaxpr)
        return traced.lower().as_text() if numbers is None else digest(numbers)

    if built_in() != built_in():
        raise ValueError(
            "the design or the truth draws random numbers that do not come from its key, as "
            "numpy.random, random and scipy.stats do. Every replicate would get the same ones: "
            "draw them with jax.random and the key."
        )
