import jax
import numpy as np
import pytest
from numpy.testing import assert_array_equal

import bayesrel_jax as br
from bayesrel_jax.data.lifetimes import padded


def test_from_intervals_reads_each_kind_of_row():
    data = br.Lifetimes.from_intervals([2.0, 0.0, 1.0, 5.0], [2.0, 3.0, 4.0, np.inf])
    assert_array_equal(data.failed, [True, True, True, False])
    assert_array_equal(data._exact, [True, False, False, False])
    assert_array_equal(data._latest, [2, 3, 4, 5])


def test_stack_pads_rows_and_fills_missing_columns():
    short = br.Lifetimes([4.0], entry=[1.0])
    batch = br.Lifetimes.stack([short, br.Lifetimes([1.0, 2.0], [1, 0], upper=[3.0, 2.0])])
    assert_array_equal(batch.counts, [[1, 0], [1, 1]])
    assert_array_equal(batch.failed, [[True, False], [True, False]])
    assert_array_equal(batch.upper[:, 0], [4, 3])
    assert_array_equal(batch.entry[:, 0], [1, 0])


@pytest.mark.parametrize(
    ("build", "message"),
    [
        (lambda: br.Lifetimes([]), "empty"),
        (lambda: br.Lifetimes([1.0, np.nan]), r"times\[1\] is nan"),
        (lambda: br.Lifetimes([0.0]), "a failure must come after 0"),
        (lambda: br.Lifetimes([1.0, 2.0], [1, 2]), r"failed\[1\] is 2"),
        (lambda: br.Lifetimes([1.0, 2.0], [1]), "failed has 1 rows"),
        (lambda: br.Lifetimes([1.0], counts=[0.5]), "whole number"),
        (lambda: br.Lifetimes([1.0], entry=[2.0]), r"entry\[0\] is 2"),
        (lambda: br.Lifetimes.from_intervals([2.0], [1.0]), r"upper\[0\] is 1"),
        (lambda: br.Lifetimes.from_intervals([2.0], [np.nan]), r"upper\[0\] is nan"),
        (lambda: br.Lifetimes.stack([]), "at least one"),
    ],
)
def test_bad_data(build, message):
    with pytest.raises(ValueError, match=message):
        build()


@pytest.mark.parametrize(("rows", "bucket"), [(2, 32), (32, 32), (33, 64)])
def test_padding_to_a_bucket_adds_no_units(rows, bucket):
    times = np.arange(1.0, rows + 1)
    data = padded(br.Lifetimes(times, times > 1, upper=times + 1, entry=times / 2))
    assert [len(column) for column in jax.tree.leaves(data)] == [bucket] * 5
    assert (data.units, data.failures) == (rows, rows - 1)
    data.__check_init__()
