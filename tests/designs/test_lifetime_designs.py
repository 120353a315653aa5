import jax
import numpy as np
import pytest
from scipy import stats

import bayesrel_jax as br
from bayesrel_jax import designs

REPLICATES = 4000


def simulate(design, model):
    keys = jax.random.split(jax.random.key(0), REPLICATES)
    return jax.tree.map(np.asarray, jax.jit(jax.vmap(lambda k: design.simulate(k, model)))(keys))


def test_progressive_censoring_matches_withdrawing_units_one_by_one():
    removals = [2, 0, 3]
    data = simulate(designs.ProgressiveTypeII(8, removals), br.Weibull(1.5, 10.0))
    alive = 10 * np.random.default_rng(0).weibull(1.5, (REPLICATES, 8))
    for index, removed in enumerate(removals):
        first = alive.min(axis=1, keepdims=True)
        assert stats.ks_2samp(data.times[:, index], first[:, 0]).pvalue > 1e-3
        alive = alive[alive > first].reshape(REPLICATES, -1)[:, removed:]
    np.testing.assert_array_equal(data.times[:, 3:], data.times[:, [0, 0, 2, 2, 2]])
    assert (data.failed == (np.arange(8) < 3)).all()


def test_type_i_stops_at_its_end():
    data = simulate(designs.TypeI(5, 3.0), br.Exponential(4.0))
    assert ((data.times == 3) == ~data.failed).all()
    assert stats.binomtest(data.failed.sum(), data.failed.size, 1 - np.exp(-0.75)).pvalue > 1e-3


@pytest.mark.parametrize(
    ("build", "message"),
    [
        (lambda: designs.Complete(0), "n is 0"),
        (lambda: designs.Complete(2.5), "must be an integer"),
        (lambda: designs.TypeI(3, -1.0), "end is -1.0"),
        (lambda: designs.TypeII(3, 4), "r is 4"),
        (lambda: designs.ProgressiveTypeII(5, [1, 1]), "add up to 4"),
        (lambda: designs.ProgressiveTypeII(3, [2, -1]), r"removals\[1\] is -1"),
        (lambda: designs.RandomCensoring(3, 5.0), "needs a lifetime distribution"),
    ],
)
def test_bad_designs(build, message):
    with pytest.raises((ValueError, TypeError), match=message):
        build()
