"""Steps next to an edge of the state's range, where the noise vanishes as √x does at 0.

A Gaussian step crosses such an edge however short it is. So a path within two standard deviations
of one takes another step, in the user's coordinates: half of the drift, then each noise in turn,
then the other half. Each noise has the right mean and variance, and a skewed law that ends at the
edge with some probability, which is the quadratic-exponential scheme of Leif Andersen.

Nothing here decides whether an edge absorbs or reflects. A path stays on it if the drift is 0
there, and leaves if the drift points inwards. If the drift or another noise carries the path
across, it goes on where the model is defined, and becomes NaN where the model is not.
"""

from collections.abc import Callable
from typing import Any

import equinox.internal as eqxi
import jax
import jax.numpy as jnp
from jaxtyping import Array, Bool, Float

from ..._math.draws import Shocks
from ..._problem.dynamics import Coefficients
from ..._problem.interval import Interval
from ..._problem.problem import Problem
from . import scheme
from .rates import state_rate
from .roots import Roots

# A step is near an edge if its variance is over this share of the squared distance. At this share
# the ordinary step crosses once in a thousand times, and is then taken again as a step at an edge.
NEAR = 0.25
# The quadratic law exists up to a variance of twice the squared distance, and the exponential law
# from once. The switch is half-way.
_EXPONENTIAL = 1.5
# Stands for the infinite working coordinate of an edge, such as log 0. Its square fits in float32.
_FAR = 1e18


class Edges:
    """The edges of a model at one time. `plain` is that model in the user's coordinates."""

    def __init__(self, now: Coefficients, like: Float[Array, " d"]) -> None:
        self.plain = now.plain()
        self.roots = Roots(self.plain.diffusion, like)

    def closeness(self, x: Float[Array, " d"]) -> Float[Array, ""]:
        """Variance per unit of time over the squared distance, for the nearest edge."""
        pulls = jax.vmap(self._pulls, (None, 1))(x, self.plain.diffusion(x))
        return jnp.where(self.reached(x), jnp.inf, (pulls**2).max())

    def within(self, x: Float[Array, " d"], step: Array) -> Bool[Array, ""]:
        """Whether a step is `NEAR` an edge. Every step asks, so this solves for no distance."""

        def crosses(column: Array) -> Array:
            value, slope, curvature = self._taylor(x, column * jnp.sqrt(step / NEAR))
            return ((value <= 0) | (value + curvature / 2 < jnp.abs(slope))).any()

        return jax.vmap(crosses, 1)(self.plain.diffusion(x)).any()

    def reached(self, x: Float[Array, " d"]) -> Bool[Array, ""]:
        """Whether the state is on an edge or beyond one."""
        return (self.roots.radicands(x) <= 0).any()

    def rate(self, x: Float[Array, " d"]) -> Float[Array, ""]:
        """As `state_rate`, without the part that grows without bound towards an edge.

        In its place is the rate at which the noise crosses from one edge to another.
        """

        def crossing(column: Array, stops: Array) -> Array:
            pulls = jnp.where(stops[None], self._pulls(x, column), 0.0)
            opposite = jnp.maximum(pulls.max(), 0.0) * jnp.maximum(-pulls.min(), 0.0)
            return jnp.maximum(opposite, jnp.abs(pulls[0] * pulls[1]).max())

        across = jax.vmap(crossing, 1)(self.roots.value(x), self._stops(x)).max()
        return state_rate(self.plain, x, self.roots.frozen) + across

    def shaken(self, x: Float[Array, " d"], span: Array, shocks: Shocks) -> Array:
        """The state after the noises have acted for the time `span`, with no drift."""
        count = shocks.increment.size

        def one(x: Array, turn: Array) -> tuple[Array, None]:
            # In a fixed order, the error from noises that do not commute would not average out.
            chosen = jnp.arange(count) == jnp.where(shocks.sign[0] > 0, turn, count - 1 - turn)

            def pick(table: Array) -> Array:
                return jnp.where(jnp.broadcast_to(chosen, table.shape), table, 0).sum(-1)

            column, stops = pick(self.roots.value(x)) * jnp.sqrt(span), pick(self._stops(x)) > 0
            return self._moved(x, column, stops, pick(shocks.increment)), None

        return jax.lax.scan(one, x, jnp.arange(count))[0]

    def undefined(self, x: Float[Array, " d"]) -> Bool[Array, ""]:
        """Whether the diffusion is not finite, and rounding across an edge does not explain it."""
        terms = jnp.abs(jax.jacfwd(self.roots.radicands)(x) * x[None]).sum(1)
        beyond = self.roots.radicands(x) < -(jnp.finfo(x.dtype).eps ** 0.5) * terms
        return beyond.any() & ~jnp.isfinite(self.plain.diffusion(x)).all()

    def _taylor(self, x: Array, direction: Array) -> tuple[Array, Array, Array]:
        """The radicands, and their first two derivatives along `direction`."""

        def along(y: Array) -> tuple[Array, Array]:
            return jax.jvp(self.roots.radicands, (y,), (direction,))

        (value, slope), (_, curvature) = jax.jvp(along, (x,), (direction,))
        return value, slope, curvature

    def _pulls(self, x: Array, direction: Array) -> Float[Array, "2 roots"]:
        """For each radicand, the two w for which it vanishes at x − direction / w; 0 for none.

        They are those of its Taylor polynomial of degree 2, so exact for x(1 − x) and for xy.
        """
        value, slope, curvature = self._taylor(x, direction)
        divisor = jnp.where(value > 0, value, 1.0)
        total, product = slope / divisor, curvature / divisor / 2
        gap = total**2 - 4 * product
        # A double zero, as in √(x²), is no edge. The margin keeps rounding from splitting one.
        simple = (value > 0) & (gap > 1e-2 * total**2)
        gap = jnp.sqrt(jnp.where(simple, gap, 1.0))
        return jnp.stack([jnp.where(simple, (total + sign * gap) / 2, 0.0) for sign in (1, -1)])

    def _stops(self, x: Array) -> Bool[Array, "roots m"]:
        """Whether each noise vanishes at each edge, as far as it moves the state towards it."""
        normals, ones = jax.jacfwd(self.roots.radicands)(x), jnp.ones(self.roots.count)
        whole = (normals[:, :, None] * self.roots.value(x)[None]).sum(1)
        by_root = jax.jacfwd(lambda factors: self.roots.value(x, factors))(ones)
        part = (normals[:, :, None] * jnp.moveaxis(by_root, -1, 0)).sum(1)
        # The share is 1 or 0 at the edge, but less where the model writes one root several times.
        return (whole != 0) & (part * whole > 0.2 * whole**2)

    def _moved(self, x: Array, column: Array, stops: Array, normal: Array) -> Array:
        """x plus `column` times a draw of mean 0 and variance 1 that crosses no edge in `stops`."""
        pulls = jnp.where(stops[None], self._pulls(x, column), 0.0).ravel()
        draw = _skewed(normal, jnp.where(pulls.max() > -pulls.min(), pulls.max(), pulls.min()))
        covered = (-draw * pulls).max()
        move = column * draw / jnp.maximum(covered, 1.0)
        # An absorbed path must be exactly on the edge, or the drift would grow what is left. So the
        # last 1/64 of the way is measured again, and what rounding then leaves of a state is 0.
        close, rest = x + move * (63 / 64), move / 64
        again = jnp.where(stops[None], -self._pulls(close, rest), 0.0).max()
        landed = close + rest / jnp.where(again > 0.5, again, 1.0)
        landed = jnp.where(jnp.abs(landed) < 1e-2 * jnp.abs(close), 0.0, landed)
        return jnp.where(covered > 1 - 1e-4, landed, x + move)


def _skewed(normal: Array, pull: Array) -> Array:
    """A draw of mean 0 and variance 1 that does not pass −1/pull. It is `normal` if pull is 0."""
    close = pull**2 > _EXPONENTIAL
    mild, strong = jnp.where(close, 0.0, pull), jnp.where(close, pull, 2.0)
    scale = jax.lax.rsqrt(2 - mild**2 + jnp.sqrt(4 - 2 * mild**2))
    skew = scale * mild
    quadratic = scale * (2 * normal + skew * (normal**2 - 1)) / (1 + skew**2)
    survival = 2 / (1 + strong**2)
    tail = jax.lax.erfc(normal * jnp.sign(strong) * 0.5**0.5) / 2
    alive = tail < survival
    survival = jnp.where(alive, survival, 1.0)
    distance = jnp.where(alive, jnp.log(survival / tail) / survival, 0.0)
    return jnp.where(close, (distance - 1) / strong, quadratic)


def advance(
    problem: Problem,
    interval: Interval,
    elapsed: Array,
    step: Array,
    u: Float[Array, " d"],
    shocks: Shocks,
    read: Callable = lambda u, stages: (u, stages),
) -> Any:
    """As `scheme.advance`, whose step it is wherever no edge is near. A map takes its own step.

    `read` picks what is wanted of the state and the stages, so that the rest is never stored.
    """
    now = problem.during(interval, elapsed)
    if now.is_map:
        moved = working(problem, now.plain().moved(now.state(u), shocks.increment))
        return read(moved, [moved] * len(scheme.STAGE_TIMES))
    ordinary = scheme.advance(problem, interval, elapsed, step, u, shocks)
    edges = Edges(now, u)
    if not edges.roots.count:
        return read(*ordinary)
    x, after = now.state(u), now.state(ordinary[0])
    crossed = edges.reached(after) | jnp.isnan(after).any()
    near = (crossed | edges.within(x, step)) & jnp.isfinite(x).all() & (step > 0)

    def mended(result: Any) -> Any:
        split = read(*_split_step(problem, interval, elapsed, step, now.state(u), shocks))
        return jax.tree.map(lambda new, old: jnp.where(near, new, old), split, result)

    return jax.lax.cond(eqxi.unvmap_any(near), mended, lambda same: same, read(*ordinary))


def jump(now: Coefficients, u: Float[Array, " d"]) -> Float[Array, " d"]:
    """As `now.jump`, for a state that may be on an edge and stay there."""
    moved = now.jump(u)
    return jnp.where(jnp.isinf(moved) & (jnp.abs(u) == _FAR), jnp.sign(moved) * _FAR, moved)


def _split_step(
    problem: Problem, interval: Interval, elapsed: Array, step: Array, x: Array, shocks: Shocks
) -> tuple[Array, list[Array]]:
    """From the user's state to the working state after the step, and four stages on the way."""

    def drift(time: Array, y: Array) -> Array:
        return problem.during(interval, time).plain().drift(y)

    middle = elapsed + step / 2
    edges = Edges(problem.during(interval, middle), x)
    before = _runge_kutta(drift, elapsed, step / 2, x)
    after = edges.shaken(before, step, shocks)
    end = _runge_kutta(drift, middle, step / 2, after)
    end = jnp.where(Edges(problem.during(interval, elapsed + step), x).undefined(end), jnp.nan, end)
    stages = [working(problem, y) for y in (x, before, after, end)]
    return stages[-1], stages


def _runge_kutta(drift: Callable, time: Array, step: Array, x: Array) -> Array:
    slopes = [drift(time, x)]
    for share in scheme.STAGE_TIMES[1:]:
        slopes.append(drift(time + share * step, x + share * step * slopes[-1]))
    return x + step * sum(w * slope for w, slope in zip(scheme.STAGE_WEIGHTS, slopes, strict=True))


def working(problem: Problem, x: Array) -> Array:
    """From the user's state, which may be on an edge, to the working state."""
    if problem.coordinates is None:
        return x
    u = problem.coordinates.forward(x)
    return jnp.where(jnp.isinf(u) & jnp.isfinite(x), jnp.sign(u) * _FAR, u)
