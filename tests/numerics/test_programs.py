import jax
import numpy as np

from bayesrel_jax.numerics.programs import accepted, program
from bayesrel_jax.numerics.status import Estimate


def test_a_program_is_traced_once_for_each_static_argument():
    traces = []

    @program
    def scaled(x, power):
        traces.append(power)
        return Estimate.of(x**power), "label"

    for x, power in [(2.0, 2), (3.0, 2), (2.0, 2.0), (5.0, 3)]:
        estimate, label = scaled(np.float64(x), power)
        assert (float(estimate), bool(estimate.ok), label) == (x**power, True, "label")
    assert list(map(repr, traces)) == ["2", "2.0", "3"]


def test_a_program_on_constants_can_be_part_of_a_callers():
    square = program(lambda x: x * x)

    def nine_times(y):
        return y * square(np.float64(3.0))

    assert jax.jit(nine_times)(2.0) == 18
    assert jax.grad(nine_times)(2.0) == 9
    assert jax.lax.map(nine_times, np.ones(2)).tolist() == [9, 9]


def test_an_option_that_the_compiler_lacks_is_left_out():
    known = {"xla_backend_optimization_level": 0}
    assert accepted(known | {"xla_no_such_option": True}) == known
