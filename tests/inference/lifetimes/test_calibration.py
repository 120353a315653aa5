"""With the truth drawn from the prior, 90% credible intervals cover it 90% of the time."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import bayesrel_jax as br
from bayesrel_jax import designs, priors

REPLICATES = 1000
ENDS = np.array([0.05, 0.95])
SPREAD = priors.LogNormal(0.0, 0.5)
CASES = [
    (br.Weibull.with_priors(shape=SPREAD, scale=1.0), designs.TypeI(6, 1.2)),
    (
        br.WeibullTheta.with_priors(shape=2.0, theta=priors.InverseGamma(3.0, 2.0), location=1.0),
        designs.ProgressiveTypeII(6, [2, 0, 1]),
    ),
    (
        br.Exponential.with_priors(scale=priors.InverseGamma(3.0, 2.0)),
        designs.RandomCensoring(6, br.Exponential(2.0)),
    ),
    (br.Gamma.with_priors(shape=2.5, scale=priors.InverseGamma(3.0, 2.0)), designs.Complete(6)),
    (br.LogNormal.with_priors(mu=1.0, sigma=SPREAD), designs.TypeII(6, 4)),
    (
        br.JohnsonSB.with_priors(gamma=0.05, delta=0.76, location=0.0, scale=SPREAD),
        designs.Complete(6),
    ),
]


@pytest.mark.parametrize(("model", "design"), CASES, ids=[m.family.__name__ for m, _ in CASES])
def test_intervals_cover(model, design):
    (name,) = model.unknown

    @jax.jit
    @jax.vmap
    def replicate(key):
        truth_key, data_key = jax.random.split(key)
        truth = model.sample(truth_key)
        post = br.posterior(model, design.simulate(data_key, truth))
        return getattr(truth, name), jax.vmap(lambda p: post.quantile(name, p).value)(
            jnp.asarray(ENDS)
        )

    truths, ends = map(np.asarray, replicate(jax.random.split(jax.random.key(0), REPLICATES)))
    assert np.isfinite(ends).all()
    for missed in (truths < ends[:, 0], truths > ends[:, 1]):
        assert abs(missed.mean() - 0.05) < 3.5 * np.sqrt(0.05 * 0.95 / REPLICATES)
