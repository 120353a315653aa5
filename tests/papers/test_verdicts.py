"""The verdict rule, and the arithmetic behind a cell's standard errors."""

import math

import numpy as np
import pytest

from bayesrel_jax.papers.cells import UNKNOWN, Cell, Computed, Printed
from bayesrel_jax.papers.session import of_means, rounding_error


@pytest.mark.parametrize(
    ("text", "computed", "verdict"),
    [
        ("0.3395", Computed(0.339556), "agrees"),  # cut off, not rounded
        ("0.3395", Computed(0.339611), "differs"),
        ("0.33950", Computed(0.339556), "differs"),  # a trailing zero is a digit
        ("1.0601e-35", Computed(1.06015e-35), "agrees"),
        ("1.0601e-35", Computed(1.0603e-35), "differs"),
        ("1.0000", Computed(1.019, 0.003, paper_error=0.004), "agrees"),
        ("1.0000", Computed(1.021, 0.003, paper_error=0.004), "differs"),
        ("1.0000", Computed(0.979, 0.003, paper_error=0.004), "differs"),
        ("1.0000", Computed(1.01, 0.0, paper_error=0.004, one_sample=True), "not-comparable"),
        ("1.0000", Computed(0.1, 0.0, paper_error=0.004, one_sample=True), "differs"),
        ("1.0000", Computed(1.0, missing="No prior is given."), "not-comparable"),
        ("<1", Computed(0.07, 0.01), "agrees"),
        ("<1", Computed(1.5, 0.01), "differs"),
        ("?", Computed(0.5), "not-comparable"),
        (None, Computed(0.5), "not-comparable"),
        ("1.0", Computed(math.nan), "differs"),
        ("1.0", Computed(1.0, math.nan), "differs"),
        ("1.0", Computed(5.0, math.inf), "differs"),
    ],
)
def test_rule(text, computed, verdict):
    cell = Cell("row", "column", text, computed)
    assert cell.verdict == verdict
    assert (cell.reason is None) == (verdict == "agrees")


def test_a_failed_computation_is_not_blamed_on_the_paper():
    assert "could not be computed" in Cell("r", "c", "1.0", Computed(math.nan), "Misprint.").reason


def test_computation_sees_only_names_and_the_narrowest_cause_wins():
    table = Printed("n", ("a", "b", "c"), "first row 1.0 2.0 3.0 \n second - 5.0 6.0")
    asked = []
    sheet = table.against(
        lambda *names: asked.append(names) or Computed(0.0),
        causes={"b": "column", "second": "row", ("second", "b"): "cell"},
        added=["d"],
    )
    assert asked == [("first row", c) for c in "abcd"] + [("second", c) for c in "bcd"]
    reasons = [cell.reason for cell in sheet.cells if cell.text]
    assert reasons == [UNKNOWN, "column", UNKNOWN, "cell", "row"]


def test_error_of_a_ratio_of_means_matches_its_formula():
    x, noise = np.random.default_rng(0).normal([[3.0], [2.0]], 0.5, (2, 400))
    y = x + noise
    found = of_means(lambda a, b: a / b, [np.r_[x, np.nan], np.r_[y, 1.0]], 100)
    ratio = x.mean() / y.mean()
    error = np.std(x - ratio * y, ddof=1) / y.mean() / 20
    assert (found.value, found.error, found.paper_error) == pytest.approx((ratio, error, 2 * error))
    assert (found.replicates, found.failed) == (401, 1)


def test_rounding_error_matches_simulated_rounding():
    shifts = np.random.default_rng(0).uniform(-0.005, 0.005, (40_000, 2))
    spread = np.prod(np.add([3.0, 4.0], shifts), axis=1).std()
    assert rounding_error(np.prod, [3.0, 4.0], 0.01) == pytest.approx(spread, rel=0.02)
