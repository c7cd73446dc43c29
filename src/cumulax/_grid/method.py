"""The filtering equation solved on a grid."""

import math
from collections.abc import Callable, Sequence
from typing import Any, NamedTuple

import equinox as eqx
import equinox.internal as eqxi
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float, Int

from .._arrays import host_floats, is_traced, whole_number
from .._coordinates import to_user
from .._distributions.interpolation import HALF_WIDTH
from .._distributions.lattice import Lattice
from .._interval import Interval
from .._linalg import matmul, square_root, whitener
from .._method import AbstractMethod, Failure, Outcome, Request, Summary
from .._model import Coefficients, Model, Sensor
from .._sde import rates, weighted
from .._signatures import Values, checks_arguments
from .._solve.repeat import repeat
from . import soundness, transport
from .jump import jumped
from .mesh import Mesh

_MOST_STEPS = 2**16
# The product of a step and the model's mean rate over the grid.
_REACH = 0.3


class Masses(NamedTuple):
    """The mass at each node, and the `information` that `soundness.judge` keeps."""

    weights: Array
    information: Array
    log_likelihood: Array
    alive: Array


class Grid(AbstractMethod):
    """The exact filter for one or two states, up to differences of order 15 in space and 4 in time.

    A path fails when its density reaches the edge, or when the grid cannot resolve it. Reach
    6 standard deviations beyond every posterior mean, with cells of at most half of one. A start
    that is narrower than a cell is fine.

    Args:
        bounds: (low, high) in the user's coordinates, or one such pair for each state. The grid
            is even in the model's working coordinates.
        points: the number of nodes, or one such number for each state.
        substeps: steps per interval. By default they follow the model's rates.
    """

    bounds: tuple[tuple[float, float], ...] = eqx.field(static=True)
    points: tuple[int, ...] = eqx.field(static=True)
    substeps: int | None = eqx.field(static=True)

    @checks_arguments
    def __init__(
        self, bounds: Values, points: int | Sequence[int], *, substeps: int | None = None
    ) -> None:
        if is_traced(bounds):
            raise ValueError("`bounds` must be plain numbers. Make the `Grid` outside `jit`.")
        given = np.atleast_2d(host_floats(bounds, "bounds"))
        if given.shape not in ((1, 2), (2, 2)):
            raise ValueError(
                f"`bounds` has shape {np.shape(bounds)}. Give (low, high) for each of one or two "
                "states. For more states, use `cx.Particles`."
            )
        if not (np.isfinite(given).all() and (given[:, 0] < given[:, 1]).all()):
            raise ValueError(f"`bounds` is {given.tolist()}. Give finite pairs (low, high).")
        self.bounds = tuple((low, high) for low, high in given.tolist())
        counts = (
            np.asarray(points, object).tolist() if np.ndim(points) else [points] * len(self.bounds)
        )
        if len(counts) != len(self.bounds):
            raise ValueError(
                f"`points` has {len(counts)} entries, but `bounds` is for {len(self.bounds)} "
                "states. Give one number, or one for each state."
            )
        self.points = tuple(whole_number(n, "points", least=2 * HALF_WIDTH) for n in counts)
        self.substeps = None if substeps is None else whole_number(substeps, "substeps")

    def is_scalar(self) -> bool:
        return False

    def highest_rank(self) -> int:
        return 4

    def shares_work(self) -> bool:
        return True

    def label(self) -> str:
        return f"Grid(bounds={self.bounds}, points={self.points})"

    def check(self, model: Model, request: Request) -> None:
        weighted.check_request("Grid", request)
        if model.totals:
            raise self.refusal("`cx.Totals`")
        if model.states != len(self.points):
            remedy = "Give (low, high) for each" if model.states < 3 else "Use `cx.Particles`"
            raise ValueError(
                f"`bounds` is for {len(self.points)} states, but the model has {model.states}. "
                f"{remedy}: `Grid` serves one or two."
            )
        with jax.ensure_compile_time_eval():
            cell = self._mesh(model).cell
            if not is_traced(cell) and not np.isfinite(cell).all():
                raise ValueError(
                    f"`bounds` {self.bounds} reach outside the model's `coordinates`. Under `Log`, "
                    "give a lower bound above 0."
                )

    def _mesh(self, model: Model) -> Mesh:
        """The smallest box in the working coordinates that holds the corners of `bounds`."""
        corners = jnp.stack(jnp.meshgrid(*jnp.array(self.bounds)), -1).reshape(-1, len(self.points))
        if model.coordinates is not None:
            corners = jax.vmap(model.coordinates.forward)(corners)
        return Mesh(corners.min(0), corners.max(0), self.points)

    def begin(
        self, model: Model, request: Request, interval: Interval, path: Int[Array, ""]
    ) -> Masses:
        weights = self._mesh(model).gaussian(*model.prior())
        _, information = soundness.judge(weights, jnp.zeros(()))
        return Masses(weights, information, jnp.zeros(()), jnp.array(True))

    def evolve(self, model: Model, request: Request, interval: Interval, belief: Any) -> Outcome:
        mesh = self._mesh(model)
        moving = interval.length > 0
        needed = self.substeps or request.substeps or _steps(model, request, interval, mesh)
        count = jnp.where(moving & eqxi.unvmap_any(belief.alive), needed, 0.0)
        stiff = count > _MOST_STEPS
        crossed, edge = _cross(model, request, interval, mesh, belief, jnp.where(stiff, 0.0, count))
        crossed, failure, _ = _judged(crossed, edge < soundness.EDGE)
        # A sample may yet bring a prior that is wider than the grid inside it.
        failure = jnp.where(moving | request.increments, failure, 0)
        return _ended(crossed, jnp.where(stiff | (edge == jnp.inf), Failure.TOO_STIFF, failure))

    def update(self, model: Model, request: Request, interval: Interval, belief: Any) -> Outcome:
        mesh = self._mesh(model)
        now = interval.at_end(model)
        score, constant, failure = weighted.sample_score(
            interval, now, mesh.nodes, belief.weights.ravel()
        )
        if model.has_laws:
            gained = _curvature(score.reshape(mesh.shape), belief.weights)
        else:
            gained = _information(_slopes(interval, now, mesh), mesh, belief.weights)
        weights, gain = _weighed(belief.weights, score)
        sound = soundness.bears(belief.weights, score, weights)
        gain += constant
        updated = belief._replace(
            weights=weights,
            information=belief.information + gained,
            log_likelihood=belief.log_likelihood + gain,
        )
        updated, unsound, _ = _judged(_choose(interval.seen.any(), updated, belief), sound)
        return _ended(updated, jnp.where(failure == 0, unsound, failure))

    def jump(self, now: Coefficients, belief: Any) -> Outcome:
        mesh = self._mesh(now.model)
        weights = jumped(mesh, now.jump, belief.weights)
        # The jump may have left a point, as a start may be.
        moved = belief._replace(weights=weights, information=jnp.zeros(()))
        return _ended(*_judged(moved, jnp.array(True))[:2])

    def centre(self, model: Model, belief: Any) -> Float[Array, " d"]:
        weights = belief.weights.ravel()
        return weighted.cumulants(self._mesh(model).nodes, weights / weights.sum(), 1)[0]

    def average(
        self, sensor: Sensor, belief: Any, function: Callable, value: tuple | None = None
    ) -> Float[Array, " n"]:
        nodes = self._mesh(sensor.now.model).nodes
        return weighted.average(sensor, function, nodes, belief.weights.ravel())

    def summary(self, model: Model, request: Request, belief: Any) -> Summary:
        mesh = self._mesh(model)
        weights = belief.weights / belief.weights.sum()
        states = to_user(model.coordinates, mesh.nodes.T).T
        law = Lattice(weights, mesh.low, mesh.high, model.coordinates) if request.law else None
        return Summary(weighted.cumulants(states, weights.ravel(), request.cumulants), law=law)

    def log_likelihood(self, belief: Any) -> Float[Array, ""]:
        return belief.log_likelihood

    def observed(
        self, coefficients: Coefficients, belief: Any
    ) -> tuple[Float[Array, " p"], Float[Array, "p p"]]:
        model, weights = coefficients.model, belief.weights.ravel()
        on_grid = weighted.observed(coefficients, self._mesh(model).nodes, weights / weights.sum())
        # Only the prior can reach beyond the grid and not fail.
        beyond = jnp.abs(weights.sum() - 1) > soundness.EDGE
        mean, cov = _choose(beyond, _observed_prior(coefficients), on_grid)
        return mean, cov


def _observed_prior(now: Coefficients) -> tuple[Array, Array]:
    mean, cov = now.model.prior()
    normal, shares = np.polynomial.hermite_e.hermegauss(12)
    index = np.indices((normal.size,) * mean.size).reshape(mean.size, -1)
    nodes = mean[:, None] + square_root(cov) @ normal[index]
    return weighted.observed(now, nodes, jnp.asarray((shares / shares.sum())[index].prod(0)))


def _choose(condition: Array, chosen: Any, other: Any) -> Any:
    return jax.tree.map(lambda a, b: a if a is b else jnp.where(condition, a, b), chosen, other)


def _steps(model: Model, request: Request, interval: Interval, mesh: Mesh) -> Array:
    """How many steps the interval takes. No path's data enters, so a batch shares its matrices."""
    sensors = interval.seen.size
    few = mesh.nodes[:, :: math.prod(mesh.shape) // 7 + 1]

    def values(elapsed: Array) -> list[Array]:
        now = interval.during(model, elapsed)
        functions = [now.drift, now.diffusion] + [now.observation] * request.increments
        found = [jax.vmap(function, in_axes=1)(few) for function in functions]
        return found + [now.noise(sensors)] * request.increments

    def rate(u: Array) -> Array:
        now = interval.during(model, interval.length / 2)
        revealed = rates.sensor_rate(now, now.noise_cov(sensors), u) if request.increments else 0.0
        return rates.state_rate(now, u) + revealed

    angle = rates.turning(interval, values)
    # One state's steady dynamics are exact in one step, of any length.
    if request.increments or len(mesh.shape) == 2 or rates.depends_on(values, interval.length):
        table = mesh.tabulate(rate)
        angle = jnp.fmax(angle, interval.length * table.mean(where=jnp.isfinite(table)))
    return jnp.maximum(jnp.ceil(jax.lax.stop_gradient(angle) / _REACH - 1e-3), 1.0)


def _cross(
    model: Model, request: Request, interval: Interval, mesh: Mesh, belief: Masses, count: Array
) -> tuple[Masses, Array]:
    """The belief after `count` steps, and the largest `edge_share` on the way.

    An increment enters by Chin's splitting: weigh, move, weigh, move, weigh. Its one correction
    term makes it of order 4 with no step back in time, which diffusion would not allow.
    """
    step = interval.length / jnp.maximum(count, 1.0)
    slope = interval.value / interval.divisor

    def field(elapsed: Array) -> transport.Field:
        return transport.Field.at(model, interval, mesh, elapsed)

    steady = not rates.depends_on(field, step)
    move = transport.mover(field, steady, step / 2 if request.increments else step, mesh.shape)

    def drift(carry: Any) -> Any:
        masses, edge, index = carry
        weights, reached = move(index * step, masses.weights)
        return masses._replace(weights=weights), jnp.maximum(edge, reached), index + 1

    def split(carry: Any) -> Any:
        (weights, information, total, alive), edge, index = carry
        for time, share in ((0.0, 1 / 6), (0.5, 2 / 3), (1.0, 1 / 6)):
            if time:
                weights, reached = move((index + time - 0.5) * step, weights)
                edge = jnp.maximum(edge, reached)
            now = interval.during(model, (index + time) * step)
            errors, log_det = weighted.misfit(interval, now, slope, mesh.nodes)
            score = -0.5 * weighted.squared(errors)
            if time == 0.5:
                slopes = _slopes(interval, now, mesh)
                response = (slopes[:, :, None] * mesh.tabulate(now.diffusion)[None]).sum(1)
                pull = sum(e[None] * row for e, row in zip(errors, response, strict=True))
                score -= step**2 / 48 * weighted.squared(jnp.asarray(pull))
                information += step * _information(slopes, mesh, weights)
            weights, gain = _weighed(weights, share * step * score)
            constant = weighted.normaliser(interval, log_det, True)
            total += jnp.where(interval.seen.any(), gain + share / count * constant, 0.0)
        return Masses(weights, information, total, alive), edge, index + 1

    carry = (belief, soundness.edge_share(belief.weights), jnp.zeros(()))
    body = split if request.increments else drift
    return repeat(lambda carry: carry[2] < count, body, carry)[:2]


def _slopes(interval: Interval, now: Coefficients, mesh: Mesh) -> Float[Array, "p d n"]:
    """σ⁻¹ ∂h at every node, on the sensors seen."""
    slopes = jnp.where(interval.seen[:, None, None], mesh.tabulate(jax.jacfwd(now.observation)), 0)
    whiten, _ = whitener(interval.noise_cov(now))
    return matmul(whiten, slopes.reshape(len(slopes), -1)).reshape(slopes.shape)


def _information(slopes: Array, mesh: Mesh, weights: Array) -> Array:
    """The precision that a sample adds where the mass is, per cell squared on the worst axis."""
    each = ((slopes * mesh.cell[None, :, None]) ** 2).sum(0).max(0)
    sizes = jnp.abs(weights).ravel()
    return jax.lax.stop_gradient(sizes @ each / sizes.sum())


def _curvature(score: Array, weights: Array) -> Array:
    """As `_information`, from the second differences of a log-likelihood."""
    found = []
    for axis in range(score.ndim):
        bends = jnp.abs(jnp.diff(score, 2, axis))
        sizes = jnp.abs(jax.lax.slice_in_dim(weights, 1, weights.shape[axis] - 1, axis=axis))
        found.append((sizes * jnp.where(jnp.isfinite(bends), bends, 0.0)).sum() / sizes.sum())
    return jax.lax.stop_gradient(jnp.stack(found).max())


def _weighed(weights: Array, score: Array) -> tuple[Array, Array]:
    """Masses times exp(score), scaled to sum to 1, and the log of what they summed to."""
    score = score.reshape(weights.shape)
    peak = jax.lax.stop_gradient(score.max())
    weights = weights * jnp.exp(score - peak)
    total = weights.sum()
    return weights / jnp.where(total > 0, total, 1.0), peak + jnp.log(total)


def _judged(belief: Masses, sound: Array) -> Outcome:
    """Fail a posterior that was not `sound` on its way here, or that the grid cannot hold."""
    held, information = soundness.judge(belief.weights, belief.information)
    sound &= held & jnp.isfinite(belief.log_likelihood)
    cause = jnp.where(jnp.isnan(belief.weights.sum()), Failure.NOT_FINITE, Failure.LEFT_GRID)
    return Outcome(belief._replace(information=information), jnp.where(sound, 0, cause))


def _ended(belief: Masses, failure: Array) -> Outcome:
    return Outcome(belief._replace(alive=belief.alive & (failure == 0)), failure)
