"""Sufficient statistics for any lifetime distribution, on nodes that many data sets share.

A unit adds to the log-likelihood a term that depends on its time, and on whether it failed. At
each node that term is a smooth function of ln t, and so a polynomial on each of a few spans of
ln t. A data set then enters only through the sums of the basis polynomials over its units, and
weighing it at every node is one matrix product, whatever the model costs to evaluate.

Where a polynomial cannot be trusted, the table holds an upper bound in its place, and any mass that
is found there counts as error.
"""

import functools
from typing import Any, NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array
from numpy.polynomial import chebyshev

from bayesrel_jax.data.lifetimes import Lifetimes
from bayesrel_jax.inference.engine.chart import ParameterChart
from bayesrel_jax.inference.engine.refine import scaled_exp
from bayesrel_jax.inference.engine.weigh import Nodes, at_nodes, weigh
from bayesrel_jax.models.base import BayesianModel
from bayesrel_jax.models.censoring import reads_counts
from bayesrel_jax.models.distribution import Distribution
from bayesrel_jax.numerics import vector_log
from bayesrel_jax.numerics.arrays import matmul, namespace, trailing
from bayesrel_jax.numerics.precision import float_info, tolerance

_SPANS, _TERMS = 12, 14
# Terms are sampled at the extremes of the Chebyshev polynomial, which include both ends of a span.
_SAMPLES = chebyshev.chebpts2(_TERMS)
_TO_SERIES = np.linalg.inv(chebyshev.chebvander(_SAMPLES, _TERMS - 1))


class Moments(NamedTuple):
    """A data set as the table needs it.

    Attributes:
        sums: Of each basis polynomial, by kind of unit (failed, suspended), span and degree.
        covered: Whether every time lies in a span.
    """

    sums: Any
    covered: Any

    @property
    def counts(self) -> Any:
        """The units of each kind in each span."""
        return self.sums[..., ::_TERMS]


class Spans(eqx.Module):
    """The `edges` of the spans of ln t, and whether there are suspensions as well as failures."""

    edges: Any
    censored: bool = eqx.field(static=True)

    @classmethod
    def for_pilot(cls, model: BayesianModel, data: Any) -> "Spans | None":
        """A few spans for data like this batch; None if the likelihood cannot be tabulated."""
        family = model.family
        if not (issubclass(family, Distribution) and reads_counts(family)):
            return None
        if not isinstance(data, Lifetimes) or family._bounded_by_data(model.unknown):
            return None
        if not (data.upper is None and data.entry is None and data.causes is None):
            return None
        x = np.log(np.asarray(data.times, float)[np.asarray(data.counts) > 0])
        x = x[np.isfinite(x)]
        if x.size < 100:
            return None
        least, low, middle, high, greatest = np.quantile(x, [0, 0.02, 0.5, 0.98, 1])
        # An exponential tail falls a further hundred-thousandfold over each of these extensions.
        first, last = least - 2.5 * (low - least), greatest + 2.5 * (greatest - high)
        room = (high - low) / 100  # many times may equal the greatest
        censored = bool(np.any(~data.failed & (data.counts > 0)))
        edges = np.unique([first - room, low, middle, high, greatest + room / 2, last + room])
        return cls(edges, censored) if room > 0 else None

    def refined(self, model: BayesianModel, data: Lifetimes, nodes: Nodes) -> "Spans":
        """Halve, until there are enough, the span that puts most of this batch in doubt."""
        edges, (low, high) = self.edges, self.edges[[1, -3]]
        while len(edges) <= _SPANS:
            # Empty spans keep the table's shape, and so its compiled code.
            trial = Spans(np.pad(edges, (0, _SPANS + 1 - len(edges)), mode="edge"), self.censored)
            table, moments = LikelihoodTable.of(model, trial, nodes), trial.moments(data)
            masses = scaled_exp(table.log_density(moments), axis=-1)[0]
            doubts = matmul(masses, np.minimum(table.slack, 1.0)) / masses.sum(
                axis=-1, keepdims=True
            )
            # Squares, since it is the rare large doubts that send a data set on to a slower step.
            met, possible = (
                np.minimum(x, tolerance()) ** 2 for x in (moments.counts * doubts, doubts)
            )
            # A span that is empty here will have a unit in some data sets of a large study.
            below, above = (
                (low - trial.edges[1:]) / (low - edges[0]),
                (trial.edges[:-1] - high) / (edges[-1] - high),
            )
            chance = np.exp(-16 * np.maximum(np.maximum(below, above), 0.0)) / 10
            spoilt = met.reshape(-1, _SPANS) + chance * possible.reshape(-1, _SPANS)
            worst = np.argmax(np.nansum(spoilt, axis=0)[: len(edges) - 1])
            # The outermost spans are cut near their inner ends, where their units are.
            share = 0.75 if worst == 0 else 0.25 if worst == len(edges) - 2 else 0.5
            edges = np.insert(
                edges, worst + 1, edges[worst] + share * (edges[worst + 1] - edges[worst])
            )
        return Spans(edges, self.censored)

    def moments(self, data: Lifetimes) -> Moments:
        """Reduce one data set, or a batch of them on the host."""
        xp = namespace(self, data)
        x = np.log(data.times) if xp is np else vector_log.log(data.times)
        edges, present = trailing(self.edges, x.ndim + 1), data.counts > 0
        inside = (x[..., None] >= edges[..., :-1]) & (x[..., None] < edges[..., 1:])
        start = xp.where(inside, edges[..., :-1], 0.0).sum(axis=-1)
        stop = xp.where(inside, edges[..., 1:], 0.0).sum(axis=-1)
        s = xp.where(stop > start, (2 * x - start - stop) / (stop - start), 0.0)
        basis = [xp.ones_like(s), s]
        while len(basis) < _TERMS:
            basis.append(2 * s * basis[-1] - basis[-2])
        kinds = [data.failed, ~data.failed] if self.censored else [data.failed]
        counted = [
            xp.where(inside & kind[..., None], data.counts[..., None], 0.0) for kind in kinds
        ]
        by_span = xp.swapaxes(xp.concatenate(counted, axis=-1), -1, -2)
        exactly = {} if xp is np else {"precision": "highest"}
        sums = xp.matmul(by_span, xp.stack(basis, axis=-1), **exactly)
        covered = xp.all(~present | (stop > start) & (data.failed | self.censored), axis=-1)
        return Moments(sums.reshape(*x.shape[:-1], -1), covered)


class _Column(eqx.Module):
    """The table at one node: its log prior, its `series` and its `slack`."""

    model: BayesianModel
    times: Any
    censored: bool

    def __call__(self, *u: Array) -> tuple[Array, Array, Array]:
        def term(time: Array, failed: bool) -> Array:
            unit = Lifetimes(time[None], np.array([failed]))
            return weigh(ParameterChart.of(self.model, unit), u).log_likelihood

        kinds = [True, False] if self.censored else [True]
        terms = jnp.stack(
            [jax.vmap(functools.partial(term, failed=kind))(self.times) for kind in kinds]
        )
        log_prior = ParameterChart.without_data(self.model).log_prior(*u)
        return log_prior, *_fitted(terms.reshape(-1, _TERMS))


def _fitted(terms: Array) -> tuple[Array, Array]:
    """From samples on each span: the coefficients of an upper bound, and its slack."""
    # Entries stay finite, since a span with no units must multiply them to 0.
    lowest = -float(float_info().max) / 1e4
    bottomless = jnp.any(~(terms > lowest), axis=1)
    terms = jnp.where(terms < jnp.inf, jnp.maximum(terms, lowest), lowest)
    series, highest = matmul(terms, _TO_SERIES.T), terms.max(axis=1)
    spread = highest - terms.min(axis=1)
    # The first terms left out are smaller than the last two, as those are than the two before.
    last, before = (abs(series[:, k - 2 : k]).sum(axis=1) for k in (_TERMS, _TERMS - 2))
    error = last * jnp.where(last < before, jnp.sqrt(last / before), 1.0) / 2
    error += jnp.maximum(abs(highest), spread) * float(float_info().eps)
    trusted = error < jnp.minimum(spread / 4 + 1e-3, jnp.maximum(1.0, 1e-3 * abs(highest)))
    # An error too small to matter is left out of the bound, which would only be biased by it.
    margin = jnp.where(error > 1e-3, error, 0.0)
    series = (
        jnp.where(trusted[:, None], series, 0.0).at[:, 0].add(jnp.where(trusted, margin, highest))
    )
    slack = jnp.where(trusted, error + margin, jnp.maximum(spread, 1.0))
    return series.ravel(), jnp.where(bottomless, float(float_info().max), slack)


class LikelihoodTable(NamedTuple):
    """The posterior at some nodes.

    Attributes:
        series: By `Moments` and node, the coefficients of an upper bound on the log-likelihood.
        slack: By node, how much too high that may be for a unit of each kind in each span.
    """

    log_prior: Any
    series: Any
    slack: Any

    @classmethod
    def of(cls, model: BayesianModel, spans: Spans, nodes: Nodes) -> "LikelihoodTable":
        """Build it on the host."""
        x = spans.edges[:-1, None] + np.diff(spans.edges)[:, None] * (_SAMPLES + 1) / 2
        column = _Column(model, np.exp(x).ravel(), spans.censored)
        log_prior, series, slack = at_nodes(column, nodes, optimised=True)
        count = log_prior.size
        return cls(log_prior.ravel(), series.reshape(count, -1).T, slack.reshape(count, -1))

    def log_density(self, moments: Moments) -> Any:
        """The log posterior at the nodes, or where it is in doubt an upper bound."""
        likelihood = matmul(moments.sums, self.series)
        return likelihood + trailing(self.log_prior, likelihood.ndim)

    def doubt(self, moments: Moments, density: Any, weights: np.ndarray) -> Any:
        """The share of a posterior's mass that the slack puts in doubt."""
        xp = namespace(self, density)
        by_span = matmul(density, xp.minimum(self.slack, 1.0) * weights[:, None])
        return (moments.counts * by_span).sum(axis=-1)
