"""One draw from an extended process: a lifetime distribution whose hazard rises in steps."""

import jax.numpy as jnp
from jaxtyping import Array, ArrayLike, Float

from bayesrel_jax.models.distribution import Distribution


class HazardPath(Distribution):
    """A hazard that is `levels[i]` from `times[i]` until the next time. `times` starts at 0."""

    times: Float[Array, " steps"]
    levels: Float[Array, " steps"]

    def _totals(self) -> Array:
        """The cumulative hazard at each of `times`."""
        return jnp.append(0.0, jnp.cumsum(self.levels[:-1] * jnp.diff(self.times)))

    def _step(self, t: Array) -> Array:
        return jnp.maximum(jnp.searchsorted(self.times, t, side="right") - 1, 0)

    def log_hazard(self, t: ArrayLike) -> Float[Array, "..."]:
        t = jnp.asarray(t, float)
        return jnp.where(t < 0, -jnp.inf, jnp.log(self.levels[self._step(t)]))

    def log_survival(self, t: ArrayLike) -> Float[Array, "..."]:
        t = jnp.maximum(jnp.asarray(t, float), 0.0)
        step = self._step(t)
        return -(self._totals()[step] + self.levels[step] * (t - self.times[step]))

    def log_density(self, t: ArrayLike) -> Float[Array, "..."]:
        return self.log_hazard(t) + self.log_survival(t)

    def mean(self) -> Float[Array, ""]:
        levels, widths, reached = self.levels[:-1], jnp.diff(self.times), jnp.exp(-self._totals())
        spent = jnp.where(levels * widths > 0, -jnp.expm1(-levels * widths) / levels, widths)
        return jnp.sum(reached * jnp.append(spent, 1 / self.levels[-1]))

    def quantile(self, p: ArrayLike) -> Float[Array, "..."]:
        return self._age_at(-jnp.log1p(-jnp.asarray(p, float)))

    def _age_at(self, cumulative_hazard: Array) -> Float[Array, "..."]:
        totals, wanted = self._totals(), cumulative_hazard
        step = jnp.maximum(jnp.searchsorted(totals, wanted) - 1, 0)
        rest = jnp.where(wanted == 0, 0.0, (wanted - totals[step]) / self.levels[step])
        return jnp.where(wanted >= 0, self.times[step] + rest, jnp.nan)
