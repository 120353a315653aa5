import itertools

import jax
import mpmath as mp
import numpy as np
from numpy.testing import assert_allclose
from scipy import special

from bayesrel_jax.numerics.special import gamma_tails, log_gamma_quantile, normal_tails

SHAPES = [1e-200, 1e-9, 0.01, 0.3, 1.0, 2.0, 2.1, 3.5, 9.9, 10.1, 60.0, 3000.0]


def exact_gamma_tails(a, log_x):
    with mp.workdps(40):
        a, x = mp.mpf(a), mp.exp(log_x)
        lower = mp.gammainc(a, 0, x, regularized=True) if x < a + 1 else None
        if lower is not None and lower < 0.5:
            logs = mp.log(lower), mp.log1p(-lower)
        else:
            upper = mp.gammainc(a, x, mp.inf, regularized=True)
            logs = mp.log1p(-upper), mp.log(upper)
        return [float(v) for v in (*logs, a * log_x - x - mp.loggamma(a) - logs[1])]


def test_gamma_tails_match_mpmath():
    points = [(a, x) for a in SHAPES for x in (1e-30, 0.2, 1.99, 2.01, 3.0, 8.0, 40.0, 1e5)]
    points += [(a, a * ratio) for a in SHAPES[2:] for ratio in (0.5, 0.97, 1.0, 1.03, 2.0)]
    a, log_x = np.array([(a, np.log(x)) for a, x in points]).T
    expected = np.array([exact_gamma_tails(*point) for point in zip(a, log_x, strict=True)]).T
    got = gamma_tails(a, log_x)
    assert_allclose(got[:2], expected[:2], rtol=2e-12, atol=1e-300)
    assert_allclose(got[2], expected[2], rtol=1e-12, atol=1e-12)


def test_gamma_tails_have_a_second_derivative_in_the_shape():
    second = jax.jit(jax.jacfwd(jax.jacfwd(lambda a, y: gamma_tails(a, y).log_upper)))
    for a, x in [(0.5, 0.3), (3.0, 2.5), (3.0, 3.0), (3.0, 20.0)]:
        expected = mp.diff(lambda s, x=x: mp.log(mp.gammainc(s, x, regularized=True)), a, 2)
        assert_allclose(second(a, np.log(x).item()), float(expected), rtol=1e-10)


def test_gamma_quantiles_match_scipy_in_both_tails():
    tails = [1e-100, 1e-12, 1e-3, 0.2, 0.49]
    a, tail = np.array(list(itertools.product([0.5, 1.0, 2.5, 40.0, 1e4], tails))).T
    got = log_gamma_quantile(a, tail, 1 - tail)
    assert_allclose(got, np.log(special.gammaincinv(a, tail)), rtol=1e-12, atol=1e-12)
    for shapes in (a, a / 100, a * 1e20):
        got = log_gamma_quantile(shapes, 1 - tail, tail)
        assert_allclose(got, np.log(special.gammainccinv(shapes, tail)), rtol=1e-11, atol=1e-12)


def test_normal_tails_match_scipy():
    z = np.array([-1e8, -40, -12.01, -11.99, -6, -1, 0, 1, 6, 11.99, 12.01, 30, 1e8])
    lower, upper, log_hazard = normal_tails(z)
    assert_allclose(lower, special.log_ndtr(z), rtol=1e-12)
    assert_allclose(upper, special.log_ndtr(-z), rtol=1e-12)
    mills = np.sqrt(np.pi / 2) * special.erfcx(z[2:] / np.sqrt(2))
    assert_allclose(log_hazard[2:], -np.log(mills), rtol=1e-13)
