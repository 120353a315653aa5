import jax
import mpmath
import numpy as np
import pytest
from mpmath import exp, log

from bayesrel_jax import losses

# Each loss beside its definition, as a function of the estimate e and the truth g.
TABLE = {
    "squared": (losses.SquaredError(), lambda e, g: (e - g) ** 2),
    "absolute": (losses.AbsoluteError(), lambda e, g: abs(e - g)),
    "higgins-tsokos": (
        losses.HigginsTsokos(f1=2, f2=5),
        lambda e, g: (2 * exp(5 * (e - g)) + 5 * exp(-2 * (e - g))) / 7 - 1,
    ),
    "harris": (losses.Harris(), lambda e, g: (1 / (1 - e) - 1 / (1 - g)) ** 2),
    "logarithmic": (losses.Logarithmic(), lambda e, g: log(e / g) ** 2),
    "linex": (losses.Linex(3), lambda e, g: exp(3 * (e - g)) - 3 * (e - g) - 1),
    "linex-negative": (losses.Linex(-2), lambda e, g: exp(-2 * (e - g)) + 2 * (e - g) - 1),
    "entropy": (losses.GeneralEntropy(2), lambda e, g: (e / g) ** 2 - 2 * log(e / g) - 1),
    "entropy-negative": (losses.GeneralEntropy(-1), lambda e, g: g / e + log(e / g) - 1),
}
each_loss = pytest.mark.parametrize(("loss", "definition"), TABLE.values(), ids=TABLE)

VALUES = np.array([0.05, 0.3, 0.45, 0.7, 0.95])
WEIGHTS = np.array([0.1, 0.25, 0.3, 0.2, 0.15])
evaluate = jax.jit(lambda loss, estimate, truth: loss(estimate, truth))


def expectation(wanted):
    """The value of an expectation when g takes VALUES with probabilities WEIGHTS."""
    if isinstance(wanted, losses.Quantile):
        return VALUES[np.searchsorted(np.cumsum(WEIGHTS), wanted.probability)]
    g = {"value": VALUES, "log": np.log(VALUES), "odds": VALUES / (1 - VALUES)}[wanted.scale]
    if isinstance(wanted, losses.LogMeanExp):
        return np.log(WEIGHTS @ np.exp(wanted.rate * g))
    return WEIGHTS @ g


@each_loss
def test_value_follows_the_definition(loss, definition):
    estimates = np.array([0.01, 0.4, 0.47, 0.4999, 0.5, 0.5001, 0.519, 0.534, 0.999])
    with mpmath.workdps(40):
        expected = [float(definition(mpmath.mpf(e), mpmath.mpf(0.5))) for e in estimates]
    np.testing.assert_allclose(evaluate(loss, estimates, 0.5), expected, rtol=2e-12)


@pytest.mark.parametrize("name", ["higgins-tsokos", "linex"])
def test_exponential_losses_keep_their_digits_at_tiny_errors(name):
    loss, definition = TABLE[name]
    estimates = np.logspace(-12, -4, 9)
    with mpmath.workdps(50):
        expected = [float(definition(mpmath.mpf(e), 0)) for e in estimates]
    np.testing.assert_allclose(evaluate(loss, estimates, 0.0), expected, rtol=1e-14)


@each_loss
def test_bayes_estimate_minimises_the_expected_loss(loss, definition):
    def risk(estimate):
        return sum(w * definition(estimate, g) for w, g in zip(WEIGHTS, VALUES, strict=True))

    best = float(loss.combine(*map(expectation, loss.expectations())))
    rivals = [best - 1e-6, best + 1e-6, *np.linspace(0.013, 0.987, 20)]
    assert risk(best) < min(map(risk, rivals))


@pytest.mark.parametrize(
    ("family", "arguments", "message"),
    [
        (losses.HigginsTsokos, (1, 0), "f2 is 0.0"),
        (losses.Linex, (0,), "SquaredError"),
        (losses.Linex, (np.nan,), "a is nan"),
        (losses.GeneralEntropy, (0,), "Logarithmic"),
    ],
)
def test_bad_constants(family, arguments, message):
    with pytest.raises(ValueError, match=message):
        family(*arguments)
