import subprocess
import sys

import equinox as eqx
import numpy as np

from bayesrel_jax.numerics.programs import kept_in, program
from bayesrel_jax.numerics.status import Estimate

TRACES = []


def scaled(x, power):
    TRACES.append(power)
    return Estimate.of(x**power), "label"


def as_in_a_new_process(*arguments):
    return program(scaled)(*arguments)


def test_a_stored_program_is_not_traced_again_and_serves_only_its_own_call(tmp_path):
    TRACES.clear()
    with kept_in(tmp_path):
        for x, power in [(2.0, 2), (3.0, 2), (2.0, 3), (5.0, 3)]:
            estimate, label = as_in_a_new_process(np.float64(x), power)
            assert (float(estimate), bool(estimate.ok), label) == (x**power, True, "label")
    assert TRACES == [2, 3]


def test_a_damaged_or_unwritable_store_is_no_error(tmp_path):
    with kept_in(tmp_path):
        as_in_a_new_process(np.float64(2.0), 2)
        (file,) = tmp_path.iterdir()
        file.write_bytes(file.read_bytes()[:-9])
        for _ in range(2):
            assert float(as_in_a_new_process(np.float64(3.0), 2)[0]) == 9
    with kept_in(tmp_path / "absent"):
        assert float(as_in_a_new_process(np.float64(3.0), 2)[0]) == 9


INVERT = """
import pathlib, sys
import jax.numpy as jnp, numpy as np
from bayesrel_jax.numerics.programs import kept_in, program

def inverse(x):
    print("traced")
    return jnp.linalg.inv(x)

with kept_in(pathlib.Path(sys.argv[1])):
    print(program(inverse)(np.diag([2.0, 4.0]))[1, 1])
"""


def test_stored_linear_algebra_runs_in_a_process_that_has_traced_none(tmp_path):
    command = [sys.executable, "-c", INVERT, str(tmp_path)]
    outputs = [subprocess.check_output(command, text=True).split() for _ in range(2)]
    assert outputs == [["traced", "0.25"], ["0.25"]]


def apply(function, x):
    return function(x)


def test_a_call_that_holds_a_lambda_is_not_stored(tmp_path):
    with kept_in(tmp_path):
        assert program(apply)(eqx.Partial(lambda x: 2 * x), np.float64(4.0)) == 8
    assert not list(tmp_path.iterdir())
