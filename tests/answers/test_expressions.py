import equinox as eqx
import pytest

from bayesrel_jax import losses, priors
from bayesrel_jax.answers.expressions import LOSSES, PRIORS, describe, parse

CASES = [
    ("Jeffreys", priors.Jeffreys()),
    ("burr(alpha=3.5, kappa=.7, location=0.4, scale=9e-2)", priors.Burr(3.5, 0.7, 0.4, 0.09)),
    (" inverse_gamma (3, 2) ", priors.InverseGamma(3, 2)),
    ("LogNormal(mu=-1, sigma=2)", priors.LogNormal(-1, 2)),
    (
        "kernel-density([0.5, 0.6], 0.1, kernel=epanechnikov)",
        priors.KernelDensity([0.5, 0.6], 0.1, "epanechnikov"),
    ),
    (
        "power-inverse-gamma(a=[15, 2], b=(430, 1_000))",
        priors.PowerInverseGamma([15, 2], [430, 1e3]),
    ),
    ("higgins-tsokos(f2=2)", losses.HigginsTsokos(1, 2)),
    ("linex(-3)", losses.Linex(-3)),
]


@pytest.mark.parametrize(("text", "expected"), CASES)
def test_text_builds_the_object_and_its_description_reads_back(text, expected):
    assert eqx.tree_equal(parse(text, PRIORS | LOSSES, "prior"), expected)
    assert eqx.tree_equal(parse(describe(expected), PRIORS | LOSSES, "prior"), expected)


@pytest.mark.parametrize(
    ("text", "message"),
    [
        ("bur(1, 2)", "one of burr"),
        ("fit(1)", "is not a prior"),
        ("gamma(1, 2", "is not a prior"),
        ("gamma(1)", r"missing.*scale.*write gamma\(shape, scale\)"),
        ("gamma(1, 2, rate=3)", "rate"),
        ("gamma(shape=1, shape=2, scale=1)", "twice"),
        ("gamma(-1, 2)", "shape is -1.0"),
        ("gamma(one, 2)", "numeric"),
        ("gamma(1 + 1, 2)", "a number"),
        ("gamma(abs(1), 2)", "a number"),
        ("gamma(1, 2).sample(0)", "cannot read"),
        (f"gamma({'9' * 400}, 2)", "cannot read"),
    ],
)
def test_anything_but_literals_is_refused(text, message):
    with pytest.raises(ValueError, match=message):
        parse(text, PRIORS, "prior")
