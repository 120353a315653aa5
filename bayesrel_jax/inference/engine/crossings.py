"""The mass on lines below a level: up to where a quantity v crosses it, by interpolation.

Both the crossings and the mass come from polynomials through the nodes, so v need not be monotone.
Lines have the shape (*lines, panels, points).
"""

from typing import Any, NamedTuple

import numpy as np

from bayesrel_jax.inference.engine.rules import Rule
from bayesrel_jax.numerics.arrays import fold, matmul, namespace, pick, repeat, trailing
from bayesrel_jax.numerics.precision import float_info


class Crossing(NamedTuple):
    """Where an interpolated quantity meets a level, in one cell of each line.

    Attributes:
        offset: The place in the cell, from -1/2 to 1/2.
        rate: How fast that place moves with the level.
        doubt: Its error.
    """

    panel: Any
    cell: Any
    offset: Any
    rate: Any
    doubt: Any

    def position(self, rule: Rule) -> Any:
        """The place in the panel, from 0 to 1."""
        nodes = namespace(self).asarray(rule.nodes, float)
        start, stop = nodes[self.cell], nodes[self.cell + 1]
        return start + (stop - start) * (self.offset + 0.5)


class _Polynomial(NamedTuple):
    """Values near a cell, as the cell's first value plus a polynomial in the offset."""

    base: Any
    powers: Any
    error: Any

    @classmethod
    def of(cls, rule: Rule, values: Any, panel: Any, cell: Any) -> "_Polynomial":
        xp, points = namespace(values, cell), values.shape[-1]
        flat = values.reshape(*values.shape[:-2], -1)
        window = (panel * points)[..., None] + xp.asarray(rule.windows)[cell]
        base = pick(flat, panel * points + cell)
        near = xp.take_along_axis(flat, window, axis=-1) - base[..., None]
        if xp is np and cell.size > 1000:  # a table for each would be slow to gather
            powers = np.empty_like(near)
            for index, table in enumerate(rule.to_powers):
                powers[cell == index] = matmul(near[cell == index], table.T)
        else:
            powers = (xp.asarray(rule.to_powers, float)[cell] * near[..., None, :]).sum(axis=-1)
        error = abs(powers[..., 0]) * xp.asarray(rule.last_term, float)[cell]
        return cls(base, xp.moveaxis(powers, -1, 0), error)

    def at(self, offset: Any) -> tuple[Any, Any]:
        """The polynomial and its slope, by Horner's rule."""

        def horner(sums: tuple[Any, Any], coefficient: Any) -> tuple[Any, Any]:
            value, slope = sums
            return value * offset + coefficient, slope * offset + value

        nothing = namespace(self, offset).zeros_like(offset)
        return fold(horner, (nothing, nothing), self.powers)


def _ratio(top: Any, bottom: Any) -> Any:
    xp = namespace(top, bottom)
    usable = abs(bottom) > float(float_info().tiny) ** 0.25  # its square must not underflow
    return xp.where(usable, top, 0.0) / xp.where(usable, bottom, 1.0)


class _Root(NamedTuple):
    offset: Any
    slope: Any
    moved: Any  # by the last step, whose square is about the error that is left


def cross(rule: Rule, v: Any, level: Any, index: Any) -> Crossing:
    """Where `v` meets `level` in one cell of each line, given by its flat index on that line."""
    xp = namespace(v, level, index)
    panel, cell = index // (v.shape[-1] - 1), index % (v.shape[-1] - 1)
    near = _Polynomial.of(rule, v, panel, cell)
    wanted = level - near.base
    rise = pick(v.reshape(*v.shape[:-2], -1), panel * v.shape[-1] + cell + 1) - near.base

    def newton(last: _Root) -> _Root:
        value, slope = near.at(last.offset)
        step = last.offset - _ratio(value - wanted, slope)
        # Not `clip`, which would halve the derivative at an end.
        offset = xp.where(step < -0.5, -0.5, xp.where(step > 0.5, 0.5, step))
        return _Root(offset, slope, abs(step - last.offset))

    # A resolved function is nearly straight across a cell, so three steps reach rounding error.
    chord = xp.clip(_ratio(wanted, rise), 0.0, 1.0) - 0.5
    root = repeat(3, newton, _Root(chord, xp.zeros_like(chord), xp.zeros_like(chord)))
    doubt = xp.minimum(xp.nan_to_num(near.error / abs(rise) + root.moved**2, nan=1.0), 1.0)
    return Crossing(panel, cell, root.offset, abs(_ratio(xp.ones_like(rise), root.slope)), doubt)


class Below(NamedTuple):
    """The mass below a level, its derivative in the level, and its error."""

    mass: Any
    slope: Any
    error: Any


def running_masses(rule: Rule, density: Any) -> Any:
    """The mass from the start of each panel to each of its points."""
    return matmul(density, rule.running_weights)


class _Tally(NamedTuple):
    found: Below
    crossed: Any  # the mass of each cell whose crossing is not yet solved


def mass_below(rule: Rule, running: Any, v: Any, level: Any, most_crossings: int) -> Below:
    """On each line, the mass where `v` is at most `level`.

    The heaviest crossings are solved. The cells of any others count as error.
    """
    xp, flat = namespace(running, v, level), (*v.shape[:-2], -1)
    cells, below = xp.diff(running, axis=-1).reshape(flat), v <= level
    starts_below, ends_below = below[..., :-1].reshape(flat), below[..., 1:].reshape(flat)
    crossed = xp.where(starts_below != ends_below, abs(cells), 0.0)
    mass = xp.where(starts_below & ends_below, cells, 0.0).sum(axis=-1)

    def solve_heaviest(tally: _Tally) -> _Tally:
        if xp is np and not tally.crossed.any():
            return tally
        index = xp.argmax(tally.crossed, axis=-1)
        real, whole = pick(tally.crossed, index) > 0, pick(cells, index)
        crossing = cross(rule, v, level, index)
        accumulated = _Polynomial.of(rule, running, crossing.panel, crossing.cell)
        before, density = accumulated.at(crossing.offset)
        part = Below(
            mass=xp.where(pick(starts_below, index), before, whole - before),
            slope=density * crossing.rate,
            error=abs(whole) * crossing.doubt + accumulated.error,
        )
        found = Below(*(a + xp.where(real, b, 0.0) for a, b in zip(tally.found, part, strict=True)))
        solved = trailing(xp.arange(cells.shape[-1]), cells.ndim) == index[..., None]
        return _Tally(found, xp.where(solved, 0.0, tally.crossed))

    nothing = xp.zeros_like(mass)
    found, left = repeat(
        most_crossings, solve_heaviest, _Tally(Below(mass, nothing, nothing), crossed)
    )
    return found._replace(error=found.error + left.sum(axis=-1))
