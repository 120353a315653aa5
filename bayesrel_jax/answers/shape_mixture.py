"""A Weibull or power law posterior under a Jeffreys scale, on the host and with nothing to compile.

Tracing the general posterior takes seconds, which a command pays on every run. Here the cumulative
hazard is H(t) = G (t/T)^k / W(k), where G is Gamma(failures) whatever the shape k is. Each usual
target is exp(c(k)) G^p(k), so its answers are integrals over k alone. Two rules compute each one,
and whatever they cannot vouch for goes to the general posterior.
"""

import functools
import math
from collections.abc import Callable
from typing import Any, NamedTuple

import equinox as eqx
import numpy as np
from scipy import optimize, special

from bayesrel_jax.inference.forecast import _Count
from bayesrel_jax.inference.posterior import Posterior, posterior
from bayesrel_jax.inference.targets import Curve, Target
from bayesrel_jax.models.base import BayesianModel
from bayesrel_jax.models.exponential import Exponential
from bayesrel_jax.models.power_law import PowerLaw
from bayesrel_jax.models.weibull import Weibull, WeibullTheta
from bayesrel_jax.numerics.expectations import Expectation, Mean, Probability, Quantile
from bayesrel_jax.numerics.status import Estimate, Status
from bayesrel_jax.priors import GeneralUniform, Jeffreys

_TOLERANCE = 1e-9
# The panels of the two rules where the density is within exp(-_DEPTH) of its peak.
_PANELS, _DEPTH = (96, 72), 32.0
# The range of ln k that stands in for an unbounded one.
_REACH = 36.0
# The rules hold a number for each node and row, so larger data go to the general posterior.
_MOST_ROWS = 5000
_NODES, _WEIGHTS = np.polynomial.legendre.leggauss(8)


class _Declined(Exception):
    """This question is for the general posterior."""


class _Exposure(NamedTuple):
    """Spans of age (start, end] under observation, and a summary of the failures."""

    failures: float
    log_end: float  # ln T, the latest end
    log_ratio_sum: float  # Σ ln(T/t) over the failures
    ratios: np.ndarray  # ln(T/end)
    widths: np.ndarray  # ln(end/start)
    units: np.ndarray
    counts: np.ndarray | None = None  # the failures in each span, if their times are unknown

    def profile(self, k: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """The log-likelihood of each shape with ln G integrated out, and ln W."""
        shares = np.log(-np.expm1(-k[:, None] * self.widths))
        log_total = np.log(np.exp(shares - k[:, None] * self.ratios) @ self.units)
        own = self.failures * np.log(k) if self.counts is None else shares @ self.counts
        return own - k * self.log_ratio_sum - self.failures * log_total, log_total


class _Rule(NamedTuple):
    """Shapes, the logarithms of their posterior weights, and ln W at each."""

    k: np.ndarray
    log_weights: np.ndarray
    log_total: np.ndarray


class _Shape:
    """The posterior of u = ln k, under a prior that is a power of k between two limits."""

    def __init__(self, data: _Exposure, power: float, low: float, high: float) -> None:
        self.data, self.power = data, power
        ends = np.clip(np.log([low, high]), -_REACH, _REACH)
        self.open = np.abs(ends) == _REACH
        window = ends
        for _ in range(4):  # each pass can narrow the window twentyfold or more
            u = _cuts(window, 64)
            heights = self.log_density(u)
            if np.isnan(heights).any() or not np.isfinite(heights.max()):
                raise _Declined
            kept = np.flatnonzero(heights >= heights.max() - _DEPTH)
            window = u[np.clip([kept[0] - 1, kept[-1] + 1], 0, 64)]
        if np.any(self.open & (window == ends)):
            raise _Declined
        # The tails are covered too, since a mean can draw on them.
        spans = (ends[0], window[0]), window, (window[1], ends[1])
        self.edges = [
            np.unique(np.concatenate(list(map(_cuts, spans, (n // 4, n, n // 4))))) for n in _PANELS
        ]
        self.peak = heights.max()
        self.masses = [self._masses(edges[:-1], edges[1:]) for edges in self.edges]
        self.total = self.masses[0].sum()
        _agreed([self.total, self.masses[1].sum()])

    def log_density(self, u: np.ndarray) -> np.ndarray:
        return self.data.profile(np.exp(u))[0] + self.power * u

    def _masses(self, starts: np.ndarray, ends: np.ndarray) -> np.ndarray:
        u, weights = _panels(starts, ends)
        return (weights * np.exp(self.log_density(u) - self.peak)).reshape(len(starts), -1).sum(1)

    def rules(self) -> list[_Rule]:
        rules = []
        for edges in self.edges:
            u, weights = _panels(edges[:-1], edges[1:])
            heights, log_total = self.data.profile(np.exp(u))
            logs = special.log_softmax(heights + self.power * u + np.log(weights))
            rules.append(_Rule(np.exp(u), logs, log_total))
        return rules

    def cdf(self, u: float, rule: int = 0) -> float:
        edges = self.edges[rule]
        u = np.clip(u, edges[0], edges[-1])
        whole = np.searchsorted(edges, u, side="right") - 1
        part = self._masses(edges[whole : whole + 1], np.array([u]))[0]
        return min((self.masses[rule][:whole].sum() + part) / self.total, 1.0)


def _cuts(span: Any, panels: int) -> np.ndarray:
    return np.linspace(span[0], span[1], panels + 1)


def _panels(starts: np.ndarray, ends: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    half = (ends - starts)[:, None] / 2
    return (starts[:, None] + half * (1 + _NODES)).ravel(), (half * _WEIGHTS).ravel()


def _agreed(values: list[float], floor: float = 0.0) -> tuple[float, float]:
    """The first rule's value and its distance from the last's, if they are close."""
    error = abs(values[0] - values[-1])
    if not (math.isfinite(values[0]) and error <= _TOLERANCE * abs(values[0]) + floor):
        raise _Declined
    return values[0], error


class _Mixture:
    """The answers, each for a scalar target, as a value and its error."""

    def __init__(self, model: BayesianModel, data: _Exposure) -> None:
        self.data, self.family, self.shape = data, model.family, None
        self.name = "beta" if self.family is PowerLaw else "shape"
        prior = model.priors.get(self.name)
        if prior is None:
            k = np.array([model.known.get(self.name, 1.0)], float)
            self.least, self.rules = k[0], [_Rule(k, np.zeros(1), data.profile(k)[1])]
        elif type(prior) in (Jeffreys, GeneralUniform):
            self.least, high = np.maximum(np.array(prior.support), 0.0)
            # dk = k du, and d ln(scale) = d ln(G) / k.
            power = (self.family is WeibullTheta) - float(getattr(prior, "power", 1.0))
            self.shape = _Shape(data, power, self.least, high)
            self.rules = self.shape.rules()
        else:
            raise _Declined

    def _form(self, name: str, at: float, rule: _Rule) -> tuple[np.ndarray, np.ndarray]:
        """(c, p) such that the logarithm of the target is c + p ln G. Reliability stands for H."""
        k, one = rule.k, np.ones_like(rule.k)
        if name in ("scale", "quantile", "mean") or (name, self.family) == ("theta", PowerLaw):
            c = self.data.log_end + rule.log_total / k
            if name == "quantile":
                c += np.log(-np.log1p(-at)) / k
            return c + (special.gammaln(1 + 1 / k) if name == "mean" else 0), -1 / k
        log_t = np.log(1.0 if name in ("lam", "theta") else at)
        log_h = k * (log_t - self.data.log_end) - rule.log_total
        if name in ("lam", "expected_failures", "reliability"):
            return log_h, one
        if name in ("intensity", "hazard"):
            return log_h + np.log(k) - log_t, one
        if name in ("mtbf", "cumulative_mtbf", "theta"):
            return log_t - log_h - (np.log(k) if name == "mtbf" else 0), -one
        raise _Declined

    def _cdf(self, name: str, at: float, index: int) -> Callable[[float], float]:
        """The distribution function of the target's logarithm, by one of the rules."""
        if name == self.name and self.shape is not None:
            return functools.partial(self.shape.cdf, rule=index)
        rule = self.rules[index]
        c, p = self._form(name, at, rule)
        tail = special.gammainc if p[0] > 0 else special.gammaincc
        heavy = rule.log_weights > -2 * _DEPTH
        c, p, weights = c[heavy], p[heavy], np.exp(rule.log_weights[heavy])
        return lambda y: weights @ tail(self.data.failures, np.exp((y - c) / p))

    def probability(self, name: str, at: float, log_bound: float) -> tuple[float, float]:
        values = [self._cdf(name, at, i)(log_bound) for i in range(len(self.rules))]
        return _agreed(values, floor=math.exp(-_DEPTH))

    def quantile(self, name: str, at: float, level: float) -> tuple[float, float]:
        level, values = 1 - level if name == "reliability" else level, []
        span = -700.0, 700.0  # the logarithms of float64
        for index in range(len(self.rules)):
            cdf = self._cdf(name, at, index)
            if not cdf(span[0]) < level < cdf(span[1]):
                raise _Declined
            root = optimize.brentq(lambda y, f=cdf: f(y) - level, *span, xtol=1e-13, maxiter=500)
            values.append(math.exp(-math.exp(root) if name == "reliability" else root))
            span = root - 1e-6, root + 1e-6
        return _agreed(values)

    def mean(self, name: str, at: float) -> tuple[float, float] | None:
        """None if it is infinite."""
        n, logs = self.data.failures, []
        for rule in self.rules:
            if name == self.name:
                logs.append(np.log(rule.k))
                continue
            c, p = self._form(name, at, rule)
            if name == "reliability":
                logs.append(-n * np.logaddexp(0, c))
            elif np.all(np.abs(p) == 1):
                if n + p[0] <= 0:
                    return None
                logs.append(c + np.log(n if p[0] > 0 else 1 / (n - 1)))
            elif n * self.least <= 1:  # E G^(-1/k) is infinite where k <= 1/n
                return None
            else:
                logs.append(c + special.betaln(n + p, -p) - special.gammaln(-p))
        return self._average(logs)

    def count(self, target: _Count) -> tuple[float, float]:
        """A forecast. Given the shape, the count is negative binomial."""
        n, age, logs = self.data.failures, np.asarray(target.age), []
        if age.size > _MOST_ROWS:
            raise _Declined
        log_ends, widths = np.log(age + target.duration), np.log1p(target.duration / age)
        last = log_ends.max()
        ahead = _Exposure(0.0, last, 0.0, last - log_ends, widths, np.ones(age.size))
        for rule in self.rules:
            c = ahead.profile(rule.k)[1] + rule.k * (last - self.data.log_end) - rule.log_total
            if target.at_most is None:
                logs.append(np.log(n) + c)
            else:
                logs.append(np.log(special.betainc(n, target.at_most + 1, special.expit(-c))))
        return self._average(logs, floor=0.0 if target.at_most is None else math.exp(-_DEPTH))

    def _average(self, logs: list[np.ndarray], floor: float = 0.0) -> tuple[float, float]:
        terms = [log + rule.log_weights for log, rule in zip(logs, self.rules, strict=True)]
        cut_short = terms[0][[0, -1]] > terms[0].max() - _DEPTH / 1.5
        if not floor and self.shape is not None and np.any(self.shape.open & cut_short):
            raise _Declined
        return _agreed([float(np.exp(part).sum()) for part in terms], floor)


class _QuickPosterior(Posterior):
    """A `_Mixture` as a posterior. It serves concrete questions only."""

    mixture: _Mixture = eqx.field(static=True)
    general: Callable[[], Any] = eqx.field(static=True)
    status: Any

    @property
    def log_evidence(self) -> Any:
        return self.general().log_evidence

    def _expect(self, target: Target, expectation: Expectation) -> Estimate:
        try:
            with np.errstate(all="ignore"):
                if isinstance(target, Curve):
                    shape, points = target.at.shape, target.at.ravel().tolist()
                    found = [self._one(target.name, at, expectation) for at in points]
                else:
                    shape, found = (), [self._one(target, 1.0, expectation)]
        except _Declined:
            return self.general()._expect(target, expectation)
        pairs = np.array([pair or (np.nan, np.nan) for pair in found]).T.reshape(2, *shape)
        status = np.where(np.isnan(pairs[0]), Status.DOES_NOT_EXIST, Status.OK).astype(np.int32)
        return Estimate(np.asarray(pairs[0]), np.asarray(pairs[1]), status)  # type: ignore[arg-type]

    def _one(self, target: Any, at: float, asked: Expectation) -> tuple[float, float] | None:
        plain_mean = isinstance(asked, Mean) and asked.function is None and asked.scale == "value"
        if isinstance(target, _Count) and plain_mean and np.ndim(target.duration) == 0:
            return self.mixture.count(target)
        if not (isinstance(target, str) and at > 0):
            raise _Declined
        if plain_mean:
            return self.mixture.mean(target, at)
        if isinstance(asked, Quantile):
            return self.mixture.quantile(target, at, float(asked.probability))
        if isinstance(asked, Probability) and target != "reliability":
            bound = float(asked.bound)
            if target == "log_mtbf":
                return self.mixture.probability("mtbf", at, bound)
            return self.mixture.probability(target, at, np.log(bound) if bound > 0 else -np.inf)
        raise _Declined


def _exposure(model: BayesianModel, data: Any) -> _Exposure:
    if model.family is PowerLaw:
        found = data._statistics()
        ratios = np.zeros(1) if found.single else np.asarray(found.end_ratios)
        real = ratios < np.inf
        widths = found.widths if found.grouped else np.full(ratios.size, np.inf)
        totals = (float(x) for x in (found.failures, found.log_end, found.log_ratio_sum))
        counts = found.counts[real] if found.grouped else None
        return _Exposure(*totals, ratios[real], widths[real], np.ones(real.sum()), counts)  # type: ignore[arg-type,call-arg]
    times, counts = np.asarray(data.times), np.asarray(data.counts)
    entry = np.zeros_like(times) if data.entry is None else np.asarray(data.entry)
    failed, real = np.asarray(data._exact), (counts > 0) & (times > entry)
    inexact = data.failed & (counts > 0) & ~failed
    if model.known.get("location", 0.0) != 0 or inexact.any() or not real.any():
        raise _Declined
    end = times[real].max()
    return _Exposure(
        failures=counts[failed].sum(),
        log_end=math.log(end),
        log_ratio_sum=counts[failed] @ np.log(end / times[failed]),
        ratios=np.log(end / times[real]),
        widths=np.log(times[real] / entry[real]),
        units=counts[real],
    )


def quick_posterior(model: BayesianModel, data: Any) -> Posterior:
    """`posterior(model, data)`, by the short cut where it applies."""
    general = functools.cache(lambda: posterior(model, data))
    scale = "theta" if model.family in (PowerLaw, WeibullTheta) else "scale"
    served = model.family in (PowerLaw, Weibull, WeibullTheta, Exponential)
    if not served or type(model.priors.get(scale)) is not Jeffreys or "location" in model.priors:
        return general()
    try:
        with np.errstate(all="ignore"):
            exposure = _exposure(model, data)
            if exposure.failures == 0 or exposure.ratios.size > _MOST_ROWS:
                raise _Declined
            return _QuickPosterior(
                mixture=_Mixture(model, exposure), general=general, status=np.int32(Status.OK)
            )
    except _Declined:
        return general()
