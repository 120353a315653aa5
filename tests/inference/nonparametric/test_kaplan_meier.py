import jax
import numpy as np
import pytest
from scipy import stats

import bayesrel_jax as br
from bayesrel_jax.estimators.kaplan_meier import KaplanMeier

TIMES = np.array([3.0, 1.0, 3.0, 3.0, 5.0, 2.0, 7.0, 9.0])
FAILED = np.array([1, 1, 0, 1, 1, 0, 0, 1], bool)
COUNTS = np.array([2, 1, 3, 1, 2, 1, 2, 0])
AT = np.array([0.0, 1.0, 2.5, 3.0, 5.0, 7.0])


def test_ties_counts_and_padding_agree_with_scipy():
    times, failed = np.repeat(TIMES, COUNTS), np.repeat(FAILED, COUNTS)
    peer = stats.ecdf(stats.CensoredData.right_censored(times, ~failed)).sf
    curve = br.kaplan_meier(br.Lifetimes(TIMES, FAILED, counts=COUNTS))
    np.testing.assert_allclose(curve.reliability(AT).value, peer.evaluate(AT), rtol=1e-14)
    np.testing.assert_allclose(curve.reliability(AT, left=True).value, peer.evaluate(AT - 1e-9))
    band = peer.confidence_interval(0.9, method="log-log")
    lower, upper = KaplanMeier().interval(curve, br.Curve("reliability", AT), 0.9)
    np.testing.assert_allclose(lower[1:], band.low.evaluate(AT[1:]))
    np.testing.assert_allclose(upper[1:], band.high.evaluate(AT[1:]))
    assert np.isnan(lower[0])


def test_the_curve_is_undefined_past_a_last_suspension_but_zero_past_a_last_failure():
    late = AT + 7.5
    suspended = br.kaplan_meier(br.Lifetimes(TIMES, FAILED, counts=COUNTS))
    assert np.all(suspended.reliability(late).status == br.Status.UNDEFINED)
    assert br.kaplan_meier(br.Lifetimes(TIMES, FAILED)).reliability(late).value[-1] == 0


def test_left_truncation_agrees_with_the_definition():
    entry = np.array([0.0, 0.0, 1.0, 2.0, 3.0, 0.5, 4.0, 0.0])
    expected = np.ones_like(AT)
    for u in np.unique(TIMES[FAILED & (COUNTS > 0)]):
        risk = COUNTS[(entry < u) & (u <= TIMES)].sum()
        expected[u <= AT] *= 1 - COUNTS[FAILED & (u == TIMES)].sum() / risk
    curve = br.kaplan_meier(br.Lifetimes(TIMES, FAILED, counts=COUNTS, entry=entry))
    np.testing.assert_allclose(curve.reliability(AT).value, expected, rtol=1e-14)


def test_what_it_cannot_use_raises_or_is_flagged():
    with pytest.raises(ValueError, match=r"upper\[1\] is 4.0"):
        br.kaplan_meier(br.Lifetimes([1.0, 2.0], upper=[1.0, 4.0]))
    with pytest.raises(ValueError, match="estimates only"):
        KaplanMeier().estimate(br.kaplan_meier(br.Lifetimes(TIMES)), "shape")

    def status(times, upper):
        return br.kaplan_meier(br.Lifetimes(times, upper=upper)).reliability(1.0).status

    times = np.array([[1.0, 2.0], [1.0, 2.0], [-1.0, 2.0]])
    upper = np.array([[1.0, 2.0], [1.0, 3.0], [1.0, 2.0]])
    expected = [br.Status.OK, br.Status.UNDEFINED, br.Status.INVALID_DATA]
    assert list(jax.jit(jax.vmap(status))(times, upper)) == expected


def test_float32_keeps_a_few_survivors_of_many_or_says_that_it_cannot():
    with jax.enable_x64(False):
        counted, too_many = (
            br.kaplan_meier(br.Lifetimes([0.5, 3.0], counts=[failed, 3])).reliability(2.0)
            for failed in (10**7, 10**8)
        )
    assert float(counted) == pytest.approx(3 / (10**7 + 3), rel=1e-5)
    assert too_many.status == br.Status.INACCURATE
