"""The mean scales of two causes in a study of small samples, without the recursion.

Write λ_j rate_j = s u_j, with u_1 + u_2 = 1. Then s integrates out, and what is left of the
likelihood is a polynomial in u_1, under a beta weight that depends on the prior alone. Gauss-Jacobi
rules, built once for the study, integrate it exactly.
"""

from typing import Any

import equinox as eqx
import jax.numpy as jnp
import numpy as np
from jax.scipy.linalg import block_diag
from jaxtyping import Array, Float, Int

from bayesrel_jax.data.lifetimes import Lifetimes
from bayesrel_jax.inference.exact.competing_risks.updates import input_status
from bayesrel_jax.inference.posterior import Posterior, posterior
from bayesrel_jax.inference.targets import Target
from bayesrel_jax.inference.tuned.registry import tuned_for
from bayesrel_jax.losses import Loss, SquaredError
from bayesrel_jax.models.poly_weibull import PolyWeibull, PolyWeibullModel
from bayesrel_jax.numerics.checks import as_real, is_traced
from bayesrel_jax.numerics.expectations import Expectation, Mean
from bayesrel_jax.numerics.overrides import behaves_as
from bayesrel_jax.numerics.status import Estimate, Status, first_failure, unless

# The product over the rows is written out, so that it becomes one kernel. Hence few rows.
_MOST_ROWS = 40
# Beyond this, SciPy's Jacobi weights overflow.
_LARGEST_SHAPE = 400


class _QuickMean(Posterior):
    """The mean of θ. Any other question goes to `exact`, which costs nothing if none is asked."""

    mean: Estimate
    exact: Posterior
    status: Int[Array, ""]

    def _expect(self, target: Target, expectation: Expectation) -> Estimate:
        plain = isinstance(expectation, Mean) and eqx.tree_equal(expectation, Mean())
        if plain and isinstance(target, str) and target == "theta":
            return self.mean
        return self.exact._expect(target, expectation)

    @property
    def log_evidence(self) -> Float[Array, ""]:
        return self.exact.log_evidence


class _JacobiRules(eqx.Module):
    """Rules for the evidence and for each mean, and the factor that s gives, by failures."""

    model: PolyWeibullModel
    log_b: Float[Array, "2"]
    nodes: Float[Array, "3 nodes"]
    weights: Float[Array, "3 nodes"]
    log_factors: Float[Array, "failures 2"]

    def __call__(self, data: Lifetimes) -> Posterior:
        exact = posterior(self.model, data)
        plain = (
            data.causes is None and data.entry is None and len(data.times) < len(self.log_factors)
        )
        if not plain or is_traced(data.counts) or np.any(np.asarray(data.counts) != 1):
            return exact
        beta, log_t = jnp.asarray(self.model.known["beta"]), jnp.log(data.times)
        first, second = (jnp.exp(b * log_t - c) for b, c in zip(beta, self.log_b, strict=True))
        rates = 1 + jnp.stack([jnp.sum(first), jnp.sum(second)])
        first, second = first * (beta[0] / rates[0]), second * (beta[1] / rates[1])
        total = first + second
        first, second = (jnp.where(data.failed, part / total, 1.0) for part in (first, second))
        u, product = self.nodes.ravel(), jnp.ones(self.nodes.size)
        for p, q in zip(first, second, strict=True):
            product = product * (p * u + q * (1 - u))
        sums = jnp.dot(product, block_diag(*self.weights).T, precision="highest")
        logs = (self.log_b + jnp.log(rates)) / beta + jnp.asarray(self.log_factors)[
            jnp.sum(data.failed)
        ]
        value, info = jnp.exp(logs) * sums[1:] / sums[0], jnp.finfo(sums.dtype)

        status = input_status(self.model, data)
        smallest = jnp.minimum(jnp.min(total), jnp.min(sums))
        in_range = (smallest > info.tiny / info.eps) & (value > 0) & (value < jnp.inf)
        error = value * info.eps * 32 * (2 + jnp.abs(logs))
        mean = Estimate.of(value, error, first_failure(status, unless(in_range, Status.INACCURATE)))
        return _QuickMean(mean=mean, exact=exact, status=status)


@tuned_for(PolyWeibull)
def tune(
    model: PolyWeibullModel, truth: Any, design: Any, targets: tuple[Target, ...], loss: Loss | None
) -> _JacobiRules | None:
    """The rules, if the study asks only for the mean scales of two causes with known shapes."""
    from scipy import special

    rows = getattr(design, "n", None)
    only_theta = all(isinstance(target, str) and target == "theta" for target in targets)
    squared = loss is None or behaves_as(type(loss), SquaredError)
    if not (only_theta and squared and model.known):
        return None
    if model.causes != 2 or not isinstance(rows, int) or rows > _MOST_ROWS:
        return None
    a, log_b = (np.asarray(part, np.float64) for part in model._gamma())
    order = 1 / np.asarray(model.known["beta"])
    if not np.all((a > order) & (a < _LARGEST_SHAPE)):
        return None
    shapes = a - np.vstack([np.zeros(2), np.diag(order)])
    x, weights = np.stack([special.roots_jacobi(rows // 2 + 1, q - 1, p - 1) for p, q in shapes], 1)
    totals = a.sum() + np.arange(rows + 1)[:, None]
    log_masses = special.betaln(*shapes.T)
    log_factors = special.gammaln(totals - order) - special.gammaln(totals)
    return _JacobiRules(
        model,
        as_real(log_b),
        (x + 1) / 2,
        weights / weights.sum(axis=1, keepdims=True),
        log_factors + log_masses[1:] - log_masses[0],
    )
