import math

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import bayesrel_jax as br

rows = br.Fleet.from_rows


@pytest.mark.parametrize(
    ("build", "message"),
    [
        (lambda: br.Events([1.0, -2.0]), r"times\[1\] is -2.0"),
        (lambda: br.Events([0.0, 2.0]), r"times\[0\] is 0.0"),
        (lambda: br.Events([1.0, math.nan]), r"times\[1\] is nan"),
        (lambda: br.Events([1.0, 3.0, 2.0]), r"times\[2\] is 2.0.*ascending"),
        (lambda: br.Events([]), "empty"),
        (lambda: br.Events([], count=0), "count is 0.0"),
        (lambda: br.Events([1.0, 3.0], end=2.5), r"times\[1\] is 3.0.*end=2.5"),
        (lambda: br.Fleet([]), "empty"),
        (lambda: rows([1.0, 5.0], [1, 0], [4.0, 9.0]), r"times\[1\] is 5.0.*end of its system"),
        (lambda: rows([1.0, 2.0], [0, -1], [4.0, 9.0]), r"system\[1\] is -1.0.*from 0 to 1"),
        (lambda: rows([1.0, 2.0], [0.5, 1], [4.0, 9.0]), r"system\[0\] is 0.5"),
        (lambda: rows([1.0], [0], [4.0, math.inf]), r"ends\[1\] is inf"),
        (lambda: rows([1.0], [0, 0], [4.0]), "system has 2 rows"),
        (lambda: rows([], [], [0.0]), "latest end is 0.0"),
        (lambda: rows([3.0], [0], [4.0], starts=[3.0]), r"times\[0\] is 3.0.*follow the start"),
        (lambda: rows([], [], [4.0, 5.0], starts=[0.0, 5.0]), r"starts\[1\] is 5.0"),
        (lambda: rows([], [], [4.0], starts=[-1.0]), r"starts\[0\] is -1.0"),
        (lambda: br.Fleet([br.Events([3.0])], starts=[1.0, 2.0]), "2 entries, for 1 systems"),
        (lambda: br.GroupedEvents([0, 2], [2, 2], [1, 1]), r"end\[1\] is 2.0"),
        (lambda: br.GroupedEvents([-1], [2], [1]), r"start\[0\] is -1.0"),
        (lambda: br.GroupedEvents([0], [2], [1.5]), r"failures\[0\] is 1.5"),
        (lambda: br.GroupedEvents([0], [2, 3], [1]), "end has 2 rows"),
        (lambda: br.GroupedEvents([], [], []), "empty"),
    ],
)
def test_bad_values_are_named(build, message):
    with pytest.raises(ValueError, match=message):
        build()


def test_bad_values_under_a_trace_make_the_data_invalid():
    @jax.jit
    def valid(times, system):
        return jnp.stack(
            [
                br.Events(times)._statistics().valid,
                br.Fleet([br.Events(times, 9.0), br.Events([1.0])])._statistics().valid,
                rows([1.0, 2.0], system, [4.0, 9.0])._statistics().valid,
                br.GroupedEvents(times[:1], times[1:], [1])._statistics().valid,
            ]
        )

    assert np.all(valid(np.array([1.0, 2.0]), np.array([0, 1])))
    assert not np.any(valid(np.array([2.0, 1.0]), np.array([0, 2])))


def test_both_forms_of_a_fleet_agree_whatever_the_order_and_padding():
    padded = br.Events([3.0, math.nan], count=1)
    listed = br.Fleet([br.Events([1.0, 4.0], 6.0), br.Events([], 8.0, count=0), padded])
    flat = rows([4.0, 3.0, 1.0, -1.0], [0, 2, 0, 7], [6.0, 8.0, 3.0], count=3)
    for statistics in (listed._statistics(), flat._statistics()):
        assert statistics.failures == 3
        assert statistics.log_ratio_sum == pytest.approx(math.log(8**3 / 12), rel=1e-15)
        np.testing.assert_allclose(statistics.end_ratios, np.log([8 / 6, 1, 8 / 3]), rtol=1e-15)


@pytest.mark.parametrize(
    ("times", "expected"),
    [([2.0**900, 2.0**900 + 2.0**850], 2.0**-50), ([1e-300, 1e300], 600 * math.log(10))],
)
def test_log_ratios_neither_cancel_nor_overflow(times, expected):
    assert br.Events(times)._statistics().log_ratio_sum / expected == pytest.approx(1, rel=1e-14)
