"""Adaptive quadrature of a likelihood, known only by its log, against a standard normal s.

The trapezoidal rule converges geometrically once its spacing resolves the integrand, and a fixed
grid is enough for most observations. For the others a search finds where the mass lies and where
the integrand is sharpest, and a sinh map concentrates the nodes there. The search uses no
derivatives, so the likelihood may have heavy tails, a kink or an edge, and may be far narrower than
the prior, or far away from it.
"""

import math
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float

from ..._common.arrays import stop_gradient
from ..._common.trees import either
from ..._math.solve.loop import loop
from ..._math.solve.sweep import mapped, summed

# The fixed grid spans this many standard deviations each way, which leaves out 3e-12 of the prior.
_REACH = 7.0
# Nodes of the fixed grid, of a pass of the search, and of the final rule. The first lie half a
# standard deviation apart, which integrates a Gaussian to rounding. The second count is odd to put
# a node at the mean, where h is finite even if a wide prior overflows it elsewhere.
_EVEN, _SEARCHED, _CROWDED = 28, 33, 64
# A node whose log-mass is this far below the largest weighs under 1e-9 of it, and is negligible.
_DEPTH = 21.0
# A log-likelihood with second differences D adds an error of about exp(−_SMOOTH / D) times the
# node's mass. It is resolved where that is below exp(−_SMOOTH) of the largest mass.
_SMOOTH = 12.0
# A pass shrinks or widens the window severalfold, so this many span the digits of a float64.
_MOST_PASSES = 40
# Stands for log 0. It is finite, so that differences of it are not NaN.
_NOTHING = -1e30
_LOG_ROOT = math.log(2 * math.pi) / 2


class Window(NamedTuple):
    """Nodes from `low` to `high`, whose spacing grows from `centre` on, beginning at `width`."""

    low: Array
    high: Array
    centre: Array
    width: Array

    def rule(self, count: int) -> Callable[[Array], tuple[Array, Array]]:
        """Return a function that gives the node and the weight of each index below `count`."""
        # Far from the centre the spacing levels off at this scale, so that a broad mass is covered.
        widest = (self.high - self.low) / 7
        ratio = jnp.minimum(self.width / widest, 1.0)
        centre = jnp.clip(self.centre, self.low, self.high)
        first, last = (
            jnp.arcsinh(jnp.sinh((end - centre) / widest) / ratio) for end in (self.low, self.high)
        )
        step = (last - first) / (count - 1)

        def node(index: Array) -> tuple[Array, Array]:
            t = first + step * index
            growth = jnp.exp(jnp.abs(t))
            sinh, cosh = ratio / 2 * (growth - 1 / growth), ratio / 2 * (growth + 1 / growth)
            root = jnp.sqrt(1 + sinh**2)
            offset = jnp.log1p(sinh + sinh**2 / (1 + root))
            return centre + widest * jnp.where(t < 0, -offset, offset), widest * step * cosh / root

        return node


class Located(NamedTuple):
    """The result of the search for the integrand's mass.

    Attributes:
        best, top: the heaviest node, and its log-mass.
        resolved: whether the search converged.
    """

    window: Window
    best: Array
    top: Array
    resolved: Array


class Powers(NamedTuple):
    """The integrals of (s − about)ᵏ for k from 0, divided by exp(log_scale)."""

    sums: Float[Array, " powers"]
    log_scale: Array
    about: Array
    resolved: Array


def integrate(
    log_likelihood: Callable[[Array], Array],
    degree: int,
    about: tuple[Bool[Array, ""], Array],
    still: tuple[Array, Array],
    wanted: Array,
) -> Powers:
    """Integrate the powers of s up to `degree` against the likelihood and the prior.

    Args:
        about: whether the powers' origin is given, and that origin.
        still: (β, α), whose values are 0 and 1 but whose derivatives are not 0. Nodes at
            s = (node − β) / α follow a sharp peak as the parameters change, which avoids
            cancellation in the derivatives.
        wanted: false if the result will be dropped, as under `vmap` it may be.
    """
    nodes = np.linspace(-_REACH, _REACH, _EVEN)
    prior = np.log(nodes[1] - nodes[0]) - nodes**2 / 2 - _LOG_ROOT
    # A value that is not finite would spoil the derivative, even if nothing used it.
    ends = stop_gradient(mapped(log_likelihood, jnp.asarray(nodes[[0, -1]], float)))
    finite = (jnp.abs(ends) < 1 / jnp.finfo(ends.dtype).eps).all()
    logs = mapped(lambda s: log_likelihood(jnp.where(finite, s, 0.0)), jnp.asarray(nodes))
    masses = stop_gradient(logs) + prior
    top = masses.max()
    # Fourth differences tell a soft step or a kink from a bell with the same curvature.
    curvature = jnp.diff(stop_gradient(logs), 2)
    curvature = jnp.abs(curvature) + 3 * jnp.pad(jnp.abs(jnp.diff(curvature, 2)), 1)
    smooth = ((masses[1:-1] - top + _SMOOTH) * curvature < _SMOOTH).all()
    inside = jnp.maximum(masses[0], masses[-1]) < top - (_DEPTH - 6)

    def even() -> Powers:
        origin = jnp.where(about[0], about[1], 0.0)
        sums = _sums(lambda row: row, (logs + prior - top, jnp.asarray(nodes) - origin), degree)
        return Powers(sums, top, origin, jnp.bool_(True))

    easy = finite & smooth & inside

    def crowded() -> Powers:
        located = search(log_likelihood, wanted & ~easy)
        node, origin = located.window.rule(_CROWDED), jnp.where(about[0], about[1], located.best)
        # Only a peak much narrower than the prior needs nodes that follow it.
        sharp = located.window.width < 0.1
        shift, stretch = jnp.where(sharp, still[0], 0.0), jnp.where(sharp, still[1], 1.0)

        def one(index: Array) -> tuple[Array, Array]:
            s, weight = node(index)
            counts = (
                stop_gradient(log_likelihood(s)) - s**2 / 2 + jnp.log(weight)
                > located.top - 3 * _DEPTH
            )
            s = (jnp.where(counts, s, located.best) - shift) / stretch
            mass = log_likelihood(s) - s**2 / 2 + jnp.log(weight / stretch) - located.top
            # The cap keeps the exponential finite in float32 if the search missed the peak.
            return jnp.where(counts, jnp.minimum(mass, 60.0), _NOTHING), s - origin

        sums = _sums(one, jnp.arange(float(_CROWDED)), degree)
        return Powers(sums, located.top - _LOG_ROOT, origin, located.resolved)

    return jax.lax.cond(easy, even, crowded)


def _sums(term: Callable, rows: Any, degree: int) -> Array:
    def one(row: Any) -> Array:
        log_mass, z = term(row)
        powers = [jnp.exp(log_mass)]
        for _ in range(degree):
            powers.append(powers[-1] * z)
        return jnp.stack(powers)

    return summed(one, rows)


def search(log_likelihood: Callable[[Array], Array], wanted: Array) -> Located:
    """Locate the mass. A pass widens the window if mass lies at an end, and else narrows it."""

    def once(_: Any, state: tuple) -> tuple:
        window, count = state[0].window, state[1]
        node = window.rule(_SEARCHED)

        def look(index: Array) -> tuple:
            s, weight = node(index)
            log = stop_gradient(log_likelihood(s))
            log = jnp.where(log > _NOTHING, log, _NOTHING)
            return s, weight, log, log - s**2 / 2 + jnp.log(weight)

        rows = mapped(look, jnp.arange(_SEARCHED + 0.0))
        top, best = _largest(rows[3], _NOTHING, rows[0])
        low, high, worst, centre, width = _survey(rows, top)
        span, nothing = window.high - window.low, top < _NOTHING / 2
        below, above = (nothing | (rows[3][end] > top - (_DEPTH - 3)) for end in (0, -1))
        low = jnp.where(below, window.low - span * jnp.where(above, 0.5, 2.0), low)
        high = jnp.where(above, window.high + span * jnp.where(below, 0.5, 2.0), high)
        sharper = (worst > _SMOOTH) & (width < window.width) & ~below & ~above
        centre, width = either(sharper, (centre, width), (window.centre, window.width))
        width = jnp.where(below | above, high - low, width)
        # No window is narrower than rounding can resolve.
        least = 4 * jnp.finfo(low.dtype).eps * jnp.abs(best)
        room = high - low > 8 * _SEARCHED * least
        going = below | above | (room & (sharper | (high - low < span / 2)))
        window = Window(low - least, high + least, centre, jnp.maximum(width, least))
        located = Located(window, best, jnp.where(nothing, -jnp.inf, top), ~going & (worst < 100))
        return going & (count < _MOST_PASSES), True, (stop_gradient(located), count + 1)

    reach = jnp.asarray(_REACH, float)
    start = Located(Window(-reach, reach, 0 * reach, reach), 0 * reach, 0 * reach, jnp.bool_(True))
    return stop_gradient(loop(once, wanted, (start, 0))[0])


def _survey(rows: tuple, top: Array) -> tuple[Array, ...]:
    """Return the nodes that bracket the mass, and describe the node that is worst resolved.

    That takes three numbers: its badness, to compare with `_SMOOTH`, its place, and the spacing
    that it needs.
    """
    s, weight, log, mass = rows
    heavy = mass > top - _DEPTH
    low = jnp.where(heavy[0], s[0], jnp.where(heavy[1:], s[:-1], s[-2]).min())
    high = jnp.where(heavy[-1], s[-1], jnp.where(heavy[:-1], s[1:], s[1]).max())
    curvature = jnp.abs(log[:-2] - 2 * log[1:-1] + log[2:])
    bad = (mass[1:-1] - top + _SMOOTH) * jnp.minimum(2 * curvature, 1e6)
    worst, centre, width = _largest(bad, 0.0, s[1:-1], weight[1:-1])
    return low, high, worst, centre, width / 2


def _largest(values: Array, floor: float, *columns: Array) -> tuple[Array, ...]:
    """The largest value and the columns' entries there. With none above `floor`, that and zeros."""
    values = jnp.where(values > floor, values, floor)
    place, top = jnp.argmax(values), values.max()
    there = (jax.lax.dynamic_index_in_dim(column, place, 0, False) for column in columns)
    return top, *(jnp.where(top > floor, entry, 0.0) for entry in there)


def prior_window(located: Located | None) -> Window:
    """Return a window over the whole prior, extended to any mass that was `located`."""
    reach = jnp.asarray(_REACH, float)
    if located is None:
        return Window(-reach, reach, 0 * reach, reach)
    low, high, centre, width = located.window
    width = jnp.maximum(jnp.minimum(width, (high - low) / 7), 3e-3)
    centre = jnp.clip(centre, low, high)
    # Beyond 38 standard deviations the normal density underflows.
    return Window(jnp.clip(low, -38.0, -reach), jnp.clip(high, reach, 38.0), centre, width)
