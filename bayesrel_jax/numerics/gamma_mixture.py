"""A finite mixture of products of gamma distributions, and all that it gives in closed form."""

import math
from collections.abc import Callable
from typing import Self

import equinox as eqx
import jax
import jax.numpy as jnp
from jax.scipy.special import digamma, gammainc, gammaincc, gammaln, logsumexp
from jaxtyping import Array, Bool, Float, Int, PRNGKeyArray

from bayesrel_jax.numerics import recursion
from bayesrel_jax.numerics.gamma_ratios import log_gamma_curvature, log_gamma_ratio
from bayesrel_jax.numerics.monotone import solve_increasing
from bayesrel_jax.numerics.recursion import LOG_ZERO

# Points times terms that are held at once, when many points are asked about.
_CELLS_AT_ONCE = 2**22
# Each count changes a moment by a factor (shape + k + p) / (shape + k). This many stay in range.
_FEW = 24
# A trapezoid rule has this many cells, and ends where its integrand has fallen by e^-_DROP.
_CELLS, _DROP = 256, 40.0


def _over_causes(factors: Float[Array, " m"], table: Float[Array, "m terms"]) -> Array:
    """A product with a matrix, written out: accelerators would multiply it in fewer bits."""
    return jnp.sum(factors[:, None] * table, axis=0)


class GammaMixture(eqx.Module):
    """Given counts k that add up to `degree`, the λ_j are independent Gamma(shape_j + k_j, rate_j).

    `log_weights` is the distribution of k, in the order of `recursion.powers`. Every λ_j has a term
    with k_j = 0, however light, so `shape` alone decides which negative moments exist.
    """

    log_weights: Float[Array, " terms"]
    shape: Float[Array, " m"]
    log_rate: Float[Array, " m"]
    degree: Int[Array, ""]
    capacity: int = eqx.field(static=True)

    @classmethod
    def independent(cls, shape: Array, log_rate: Array) -> Self:
        """One product of gammas."""
        return cls(jnp.zeros(1), shape, log_rate, jnp.zeros((), jnp.int32), 0)

    def tilt(
        self,
        log_factors: Float[Array, "steps m"],
        active: Bool[Array, " steps"],
        powers: Float[Array, " m"] | None,
        log_exposure: Float[Array, " m"],
        capacity: int,
    ) -> tuple["GammaMixture", Float[Array, ""]]:
        """Reweight by Π_i (Σ_j w_ij λ_j) Π_j λ_j^power_j exp(-exposure_j λ_j).

        Returns the new mixture, and the logarithm of that function's mean under this one. `powers`
        is None when it is zero for every data set: a batch then shares its gamma functions.
        """
        growth = jax.nn.softplus(log_exposure - self.log_rate)
        log_rate, shape = jnp.logaddexp(self.log_rate, log_exposure), self.shape
        log_mean = -jnp.sum(shape * growth)
        if powers is not None:
            log_mean += jnp.sum(log_gamma_ratio(shape, powers) - powers * log_rate)
            shape += powers

        # Measuring λ_j in units of typical_j / rate_j keeps the logarithms small. It cancels.
        typical = jax.lax.stop_gradient(shape + 1 + capacity / shape.size)
        log_factors += (jnp.log(typical) - log_rate)[None]
        start = self.log_weights
        if self.capacity:
            start -= self._log_rising(typical) + _over_causes(growth, self._counts())
        coefficients, log_scale = recursion.multiply(start, log_factors, active, capacity)

        degree = self.degree + jnp.sum(active, dtype=jnp.int32)
        raw = GammaMixture(coefficients, shape, log_rate, degree, capacity)
        log_weights = coefficients + raw._log_rising(typical)
        top = jax.lax.stop_gradient(jnp.max(log_weights))
        log_total = jnp.log(jnp.sum(jnp.exp(log_weights - top)))
        mixture = GammaMixture(log_weights - top - log_total, shape, log_rate, degree, capacity)
        return mixture, log_mean + log_scale + top + log_total

    def _indices(self) -> Int[Array, "m terms"]:
        return jnp.clip(recursion.powers(self.shape.size, self.capacity, self.degree), 0, None)

    def _counts(self) -> Float[Array, "m terms"]:
        return self._indices().astype(float)

    def _grid(self) -> Float[Array, "m counts"]:
        """Each shape that λ_j can have."""
        return self.shape[:, None] + jnp.arange(self.capacity + 1, dtype=float)[None]

    def _shapes(self) -> Float[Array, "m terms"]:
        return self.shape[:, None] + self._counts()

    def _spread(self, table: Float[Array, "m counts"]) -> Float[Array, "m terms"]:
        """Each term's entries of a table laid out like `_grid`."""
        return jnp.take_along_axis(table, self._indices(), axis=1, mode="clip")

    def _log_rising(self, unit: Array) -> Float[Array, " terms"]:
        """Σ_j ln [Γ(shape_j + k_j) / (Γ(shape_j) unit_j^k_j)]."""
        table = recursion.running_sum(jnp.log(self._grid()[:, :-1] / unit[:, None]))
        return jnp.sum(self._spread(table), axis=0)

    @property
    def weights(self) -> Float[Array, " terms"]:
        return jnp.exp(self.log_weights)

    def mean(self, values: Float[Array, "... terms"]) -> Array:
        """The mean of what is known for each term."""
        return jnp.dot(values, self.weights, precision="highest")

    def mean_shapes(self) -> Float[Array, " m"]:
        """E λ_j rate_j."""
        return self.mean(self._shapes())

    @property
    def rounding(self) -> Float[Array, ""]:
        """An estimate of the relative error that the weights leave in a mean."""
        return jnp.finfo(self.log_weights.dtype).eps * (32 + 2 * self.degree.astype(float))

    def each(self, f: Callable[[Array], Array], points: Float[Array, "... m"]) -> Array:
        """`f` at each of many vectors, in bounded memory."""
        flat = points.reshape(-1, points.shape[-1])
        at_once = max(1, _CELLS_AT_ONCE // (self.log_weights.size * self.shape.size))
        values = (
            jax.vmap(f)(flat) if len(flat) <= at_once else jax.lax.map(f, flat, batch_size=at_once)
        )
        return values.reshape(points.shape[:-1] + values.shape[1:])

    def _log_mean_exp(self, x: Float[Array, " terms"]) -> Array:
        """ln E exp(x), with its digits kept when x is tiny."""
        centre = jax.lax.stop_gradient(self.mean(x))
        x = jnp.where(self.log_weights > LOG_ZERO / 2, x - centre, 0.0)
        small = jnp.max(jnp.abs(x)) < 1
        near = jnp.log1p(self.mean(jnp.expm1(jnp.where(small, x, 0.0))))
        return centre + jnp.where(small, near, logsumexp(self.log_weights + x))

    # Powers λ_j^p_j. The caller makes sure that shape + p, or shape + 2p, is positive.

    def _log_moments(self, p: Array) -> Float[Array, "m terms"]:
        return (
            self._spread(log_gamma_ratio(self._grid(), p[:, None])) - (p * self.log_rate)[:, None]
        )

    def moment(self, p: Float[Array, " m"]) -> Float[Array, " m"]:
        """E λ_j^p_j."""
        if self.capacity > _FEW:
            return jnp.sum(jnp.exp(self.log_weights[None] + self._log_moments(p)), axis=1)
        # The table is then safe out of logs, where a batch that shares its prior can share it too.
        table = log_gamma_ratio(self._grid(), p[:, None])
        scaled = self.mean(self._spread(jnp.exp(table - table[:, :1])))
        return jnp.exp(table[:, 0] - p * self.log_rate + jnp.log(scaled))

    def log_moment(self, p: Float[Array, " m"]) -> Float[Array, " m"]:
        """ln E λ_j^p_j."""
        return jax.vmap(self._log_mean_exp)(self._log_moments(p))

    def mean_log(self) -> Float[Array, " m"]:
        """E ln λ_j."""
        return self.mean(self._spread(digamma(self._grid()))) - self.log_rate

    def relative_covariance(self, p: Array, p_own: Array) -> Float[Array, "m m"]:
        """The covariance of the λ_j^p_j over their means. Only the diagonal depends on `p_own`.

        `p_own` is p where the variance exists, and any harmless power elsewhere.
        """
        root = self.log_weights[None] / 2
        scaled = jnp.exp(root + self._log_moments(p) - jnp.log(self.moment(p))[:, None])
        centred = scaled - jnp.exp(root)
        lowest = self._grid() + 2 * jnp.minimum(p_own, 0.0)[:, None]
        own = self._spread(jnp.expm1(log_gamma_curvature(lowest, jnp.abs(p_own)[:, None])))
        return jnp.matmul(centred, centred.T, precision="highest") + jnp.diag(
            jnp.sum(scaled**2 * own, axis=1)
        )

    def log_laplace_of_power(self, p: Float[Array, " m"], c: Array) -> tuple[Array, Array]:
        """ln E exp(-c λ_j^p_j) for negative p and positive c, and a bound on its error.

        Under each shape the integrand in y = ln(λ rate) is log-concave, and the trapezoid rule
        between two negligible points converges geometrically.
        """
        inputs = self._grid(), p[:, None], (jnp.log(c) - p * self.log_rate)[:, None]

        def height(y: Array, a: Array, p: Array, log_c: Array) -> Array:
            return a * y - jnp.exp(y) - jnp.exp(log_c + p * y)

        a, q, log_c = fixed = jax.lax.stop_gradient(inputs)
        pull = log_c + jnp.log(-q)
        least = jnp.maximum(jnp.log(a), pull / (1 - q))
        mode = solve_increasing(
            lambda y: y - jnp.logaddexp(jnp.log(a), pull + q * y), least - 1, least + 1, least
        )
        # At a distance d from the mode, the height has fallen by at least e^mode (e^d - 1 - d).
        sides, top = jnp.asarray([-1.0, 1.0])[:, None, None], height(mode, *fixed)
        far = jnp.broadcast_to(jnp.log(2 + _DROP / a)[None], (2, *a.shape))
        reach = solve_increasing(
            lambda x: (
                jax.vmap(lambda d: top - height(mode + d, *fixed))(sides * jnp.exp(x)) - _DROP
            ),
            far - 30,
            far,
            far - 1,
        )
        low, high = mode[None] + sides * jnp.exp(reach)
        heights = jax.vmap(lambda y: height(y, *inputs))(jnp.linspace(low, high, _CELLS + 1))
        scale = jnp.log((high - low) / _CELLS) - gammaln(inputs[0])
        fine, coarse = (
            logsumexp(
                self.log_weights[None]
                + self._spread(logsumexp(heights[::k], axis=0) + math.log(k) + scale),
                axis=1,
            )
            for k in (1, 2)
        )
        rounding = jnp.finfo(top.dtype).eps * jnp.max(jnp.abs(top) + a, axis=1)
        return fine, jnp.abs(fine - coarse) + 4 * rounding

    # Sums Σ_j c_j λ_j, given by u_j = c_j / rate_j.

    def sum_mean(self, u: Float[Array, " m"]) -> Array:
        """The mean of the sum."""
        return jnp.sum(u * self.mean_shapes())

    def sum_variance(self, u: Float[Array, " m"]) -> Array:
        """The variance of the sum."""
        between = _over_causes(u, self._counts())
        return self.mean(_over_causes(u**2, self._shapes()) + (between - self.mean(between)) ** 2)

    def laplace(self, log_u: Float[Array, " m"]) -> Array:
        """E exp(-sum), from ln u."""
        steps = jax.nn.softplus(jnp.maximum(log_u, LOG_ZERO))
        return jnp.sum(jnp.exp(self.log_weights - _over_causes(steps, self._shapes())))

    def log_laplace(self, u: Float[Array, " m"]) -> Array:
        """ln E exp(-sum). Each u_j must be above -1."""
        return self._log_mean_exp(-_over_causes(jnp.log1p(u), self._shapes()))

    def laplace_variance(self, u: Float[Array, " m"]) -> Array:
        """The variance of exp(-sum)."""
        log_mean, shapes = self.log_laplace(u), self._shapes()
        logs = -_over_causes(jnp.log1p(u), shapes)
        spread = _over_causes(jnp.log1p(u * (u / (1 + 2 * u))), shapes)
        within = jnp.exp(2 * logs + spread) * -jnp.expm1(-spread)
        between = jnp.exp(jnp.maximum(logs, log_mean)) * jnp.expm1(-jnp.abs(logs - log_mean))
        return self.mean(within + between**2)

    # Distributions, of x_j = ln λ_j.

    def _log_kernels(self, x: Array) -> Float[Array, "m counts"]:
        """The log density of x_j under each shape of `_grid`."""
        y = (x + self.log_rate)[:, None]
        return self._grid() * y - jnp.exp(y) - gammaln(self._grid())

    def log_density(self, x: Float[Array, " m"]) -> Array:
        """The joint log density of ln λ."""
        return logsumexp(self.log_weights + jnp.sum(self._spread(self._log_kernels(x)), axis=0))

    def log_marginal_density(self, x: Float[Array, " m"]) -> Float[Array, " m"]:
        """The log density of each ln λ_j."""
        return logsumexp(self.log_weights[None] + self._spread(self._log_kernels(x)), axis=1)

    def tail(self, upper: Bool[Array, " m"]) -> Callable[[Array], Array]:
        """The function P(ln λ_j <= x_j), or P(ln λ_j >= x_j) where `upper`.

        The tails of neighbouring shapes differ by a density, so one incomplete gamma function
        serves all the terms, and nothing is subtracted.
        """
        masses = jax.vmap(lambda k: jax.ops.segment_sum(self.weights, k, self.capacity + 1))(
            self._indices()
        )
        at_least = jax.lax.cumsum(masses, axis=1, reverse=True)[:, 1:]
        shares = jnp.where(upper[:, None], at_least, jnp.cumsum(masses, axis=1)[:, :-1])

        def tail(x: Array) -> Array:
            y = jnp.exp(x + self.log_rate)
            densities = jnp.exp(self._log_kernels(x)[:, :-1]) / self._grid()[:, :-1]
            end = jnp.where(upper, gammaincc(self.shape, y), gammainc(self._grid()[:, -1], y))
            return end + jnp.sum(shares * densities, axis=1)

        return tail

    def quantile(self, probability: Array, upper: Bool[Array, " m"]) -> Float[Array, " m"]:
        """The x_j at which `tail(upper)` is `probability`."""
        flip = probability > 0.5
        upper, log_p = upper ^ flip, jnp.log(jnp.where(flip, 1 - probability, probability))
        tail = self.tail(upper)
        # P(G <= y) < y^a / Γ(a + 1) and P(G >= y) < 2^a exp(-y/2) bracket the root.
        low = (log_p + gammaln(self.shape + 1)) / self.shape - 1
        high = jnp.log(2 * (self._grid()[:, -1] - log_p))
        start = jnp.clip(jnp.log(self.mean_shapes()), low, high)
        return solve_increasing(
            lambda x: jnp.where(upper, -1.0, 1.0) * (jnp.log(tail(x)) - log_p),
            low - self.log_rate,
            high - self.log_rate,
            start - self.log_rate,
        )

    def sample(self, key: PRNGKeyArray, draws: int) -> tuple[Array, Array]:
        """Independent draws of ln λ, and log weights that are 0 but carry the derivatives."""
        pick, scatter = jax.random.split(key)
        terms = jax.random.choice(pick, self.log_weights.size, (draws,), p=self.weights)
        shapes, log_rate = self._shapes().T[terms], self.log_rate[None]
        x = jax.lax.stop_gradient(
            jax.random.loggamma(scatter, jax.lax.stop_gradient(shapes)) - log_rate
        )
        y = x + log_rate
        fixed = jax.lax.stop_gradient
        slopes = self._spread(digamma(fixed(self._grid()))).T[terms]
        score = self.log_weights[terms] + jnp.sum(shapes * (y - slopes) - jnp.exp(y), axis=1)
        return x, score - fixed(score)
