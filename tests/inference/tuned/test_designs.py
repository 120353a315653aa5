import jax
import numpy as np
import pytest
from scipy import stats

import bayesrel_jax as br
from bayesrel_jax import designs
from bayesrel_jax.inference.tuned.designs import tuned_design
from bayesrel_jax.inference.tuned.registry import tuned_posterior

COUNT = 5000
RANDOM = np.random.default_rng(0)


@pytest.mark.parametrize("family", [br.Weibull, br.Gamma])
def test_drawing_the_total_first_leaves_the_law_of_the_times_unchanged(family):
    if family is br.Weibull:
        truth, design, start, power = br.Weibull(2.0, 3.0, 1.0), designs.TypeII(6, 3), 1.0, 2.0
        plain = np.sort(1 + 3 * RANDOM.weibull(2.0, (COUNT, 6)))[:, [0, 1, 2, 2, 2, 2]]
    else:
        truth, design, start, power = br.Gamma(0.7, 3.0), designs.Complete(4), 0.0, 1.0
        plain = RANDOM.gamma(0.7, 3.0, (COUNT, 4))
    quick, keys = tuned_design(design, truth), jax.random.split(jax.random.key(0), COUNT)
    data = jax.device_get(jax.jit(jax.vmap(lambda key: quick.simulate(key, truth)))(keys))
    total = np.sum((data.times - start) ** power, axis=1)
    np.testing.assert_allclose(np.exp(data.log_total[:, 0]), total, rtol=1e-12)
    for ours, theirs in zip(data.times.T, plain.T, strict=True):
        assert stats.ks_2samp(ours, theirs, method="asymp").pvalue > 1e-3


def test_an_extended_process_keeps_its_table_when_the_total_is_drawn_first():
    truth, curve = br.Exponential(1.0), br.Curve("reliability", [1.0])
    process = br.ExtendedProcess.from_moments(lambda t: 2 * t, lambda t: 4 * t)
    design = tuned_design(designs.Complete(3), truth)
    assert type(design) is not designs.Complete
    assert tuned_posterior(process, truth, design, (curve,), None).units == 3
