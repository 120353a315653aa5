import jax
import numpy as np
from scipy import special

import bayesrel_jax as br
from bayesrel_jax import designs, losses, priors
from bayesrel_jax.inference.tuned.registry import tuned_posterior
from bayesrel_jax.inference.tuned.table import Table


def test_a_table_serves_a_type_one_test_with_any_number_of_failures():
    model = br.Weibull.with_priors(shape=2.0, scale=priors.LogNormal(4.5, 0.5))
    truth, design = br.Weibull(2.0, 100.0), designs.TypeI(12, end=50.0)
    target, loss = br.Curve("reliability", 30.0), losses.Harris()
    table = tuned_posterior(model, truth, design, (target,), loss)
    assert isinstance(table, Table)

    def one(key):
        data = design.simulate(key, truth)
        return table(data).estimate(target, loss), data.times, data.failed

    found, times, failed = jax.jit(jax.vmap(one))(jax.random.split(jax.random.key(0), 500))
    u, r = np.linspace(0, 10, 2001), np.sum(failed, axis=1, keepdims=True).astype(float)
    total = np.sum(np.square(times), axis=1, keepdims=True)
    log = -2 * np.asarray(r) * u - np.asarray(total) * np.exp(-2 * u) - 2 * (u - 4.5) ** 2
    exact = 1 + 1 / (special.softmax(log, axis=1) @ (1 / np.expm1(-900 * np.exp(-2 * u))))
    assert r.min() == 0 and r.max() >= 7
    np.testing.assert_allclose(found.value, exact, rtol=1e-6)
