"""Fitting a prior to earlier estimates of a parameter, by maximum likelihood, on the host."""

import dataclasses
import math
from collections.abc import Callable, Sequence
from typing import Generic, TypeVar

import equinox as eqx
import numpy as np
from jaxtyping import Array, ArrayLike

from bayesrel_jax.numerics.checks import as_real, enforce, is_traced, parameter_fields, within
from bayesrel_jax.priors.arithmetic import in_float64
from bayesrel_jax.priors.base import Prior
from bayesrel_jax.priors.burr import Burr
from bayesrel_jax.priors.burr_fitting import burr_mle
from bayesrel_jax.priors.gamma import Exponential, Gamma, InverseGamma, Nakagami
from bayesrel_jax.priors.normal import LogNormal, Normal

P = TypeVar("P", bound=Prior)


@dataclasses.dataclass(frozen=True, repr=False)
class PriorFit(Generic[P]):
    """A fitted prior, with a Kolmogorov–Smirnov check against the values that it was fitted to.

    `ks_pvalue` treats the prior as given in advance and the values as independent. A fitted prior
    is closer to them than the truth is, so it is optimistic: a small one rejects the family, and
    a large one proves little.
    """

    prior: P
    log_likelihood: float
    ks_statistic: float
    ks_pvalue: float

    def __repr__(self) -> str:
        fitted = (f"{n}={getattr(self.prior, n):.6g}" for n in parameter_fields(self.prior))
        return (
            f"PriorFit(prior={type(self.prior).__name__}({', '.join(fitted)}), "
            f"log_likelihood={self.log_likelihood:.6g}, ks_statistic={self.ks_statistic:.3g}, "
            f"ks_pvalue={self.ks_pvalue:.3g})"
        )


def _power_of_gamma(values: np.ndarray, power: int) -> tuple[float, float]:
    """The shape k and centre c under which (x / c)^power is likeliest to be gamma with mean 1."""
    from scipy import optimize, special

    logs = power * np.log(values)
    w = logs - logs.max()
    shift = math.log1p(np.expm1(w).mean())
    w -= shift
    spread = np.mean(np.expm1(w) - w)  # ln of the mean less the mean of ln, without cancellation

    def score(k: float) -> float:
        if k > 1e3:  # ln k - ψ(k) cancels; its series is exact to rounding here
            return 1 / (2 * k) + 1 / (12 * k**2) - 1 / (120 * k**4) - spread
        return math.log(k) - special.digamma(k) - spread

    # ln k - ψ(k) lies between 1/(2k) and 1/k.
    shape = optimize.brentq(score, 0.4 / spread, 1.1 / spread, xtol=1e-300)
    return shape, math.exp((logs.max() + shift) / power)


def _gamma(values: np.ndarray) -> tuple[float, ...]:
    shape, centre = _power_of_gamma(values, 1)
    return shape, centre / shape


def _inverse_gamma(values: np.ndarray) -> tuple[float, ...]:
    shape, centre = _power_of_gamma(values, -1)
    return shape, centre * shape


def _nakagami(values: np.ndarray) -> tuple[float, ...]:
    m, centre = _power_of_gamma(values, 2)
    return m, centre * centre


def _normal(values: np.ndarray) -> tuple[float, ...]:
    unit = np.abs(values).max()  # keeps the squares in range
    return values.mean(), unit * (values / unit).std()


# For each family, the bound that values must exceed, and its parameters' estimates in order.
_FAMILIES: dict[type, tuple[float, Callable[[np.ndarray], tuple[float, ...]]]] = {
    Burr: (-math.inf, burr_mle),
    Exponential: (0.0, lambda values: (values.mean(),)),
    Gamma: (0.0, _gamma),
    InverseGamma: (0.0, _inverse_gamma),
    LogNormal: (0.0, lambda values: _normal(np.log(values))),
    Nakagami: (0.0, _nakagami),
    Normal: (-math.inf, _normal),
}

# Values closer than this, relative to their size, differ by little more than rounding.
_DISTINCT = 1e-12


@eqx.filter_jit
def _log_likelihood_and_cdf(prior: Prior, values: Array) -> tuple[Array, Array]:
    return prior.log_density(values).sum(), prior.cdf(values)


def fit(
    family: type[P], values: ArrayLike | Sequence[float], *, location: float | None = None
) -> PriorFit[P]:
    """Fit a family of priors to `values` by maximum likelihood, in float64.

    `location` holds a Burr's location fixed. With it free the likelihood is unbounded, so the fit
    is the highest local maximum. Where there is none, a `ValueError` says what to try.

        priors.fit(priors.InverseGamma, earlier_estimates).prior
    """
    from scipy import stats

    if not isinstance(family, type) or family not in _FAMILIES:
        names = ", ".join(known.__name__ for known in _FAMILIES)
        given = family.__name__ if isinstance(family, type) else f"a {type(family).__name__} object"
        raise ValueError(f"fit: cannot fit {given}; give one of the classes {names}")
    owner = f"fit({family.__name__})"
    if is_traced((values, location)):
        raise ValueError(f"{owner} runs on the host; call it outside jit, vmap and grad")
    low, estimate = _FAMILIES[family]
    unknowns = len(parameter_fields(family))
    if location is not None:
        if family is not Burr:
            raise ValueError(f"{owner}: only Burr has a location")
        low, unknowns = float(Burr(1.0, 1.0, location).location), unknowns - 1  # type: ignore[arg-type]
    sample = _checked(owner, values, low, unknowns)
    prior = family(*(estimate(sample) if location is None else burr_mle(sample, low)))

    log_likelihood, cdf = in_float64(_log_likelihood_and_cdf, prior, sample)
    test = stats.ks_1samp(cdf, stats.uniform.cdf)
    return PriorFit(prior, float(log_likelihood), float(test.statistic), float(test.pvalue))


def _checked(owner: str, values: object, low: float, unknowns: int) -> np.ndarray:
    """`values` in rising order, if they are above `low` and enough to fix the unknowns."""
    sample = np.asarray(as_real(values, f"{owner}: values"))
    if sample.ndim != 1:
        raise ValueError(f"{owner}: values must be 1-dimensional, got shape {sample.shape}")
    enforce([within("values", sample, low)], owner)
    sample = np.sort(sample)
    distinct = min(sample.size, 1) + np.sum(np.diff(sample) > _DISTINCT * np.abs(sample[1:]))
    if distinct < unknowns:
        raise ValueError(f"{owner} needs {unknowns} or more distinct values, got {distinct}")
    return sample
