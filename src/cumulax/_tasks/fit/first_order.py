"""Running the user's optax optimiser, on all the data or on minibatches of paths."""

import contextlib
import itertools
from collections.abc import Iterator
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
import optax

from ..._common.compile import jit
from .objective import AIM, Objective, Point, Problem
from .parameters import flatten
from .progress import Trail
from .space import longest

# The optimiser stops after this many steps with no change in the loss. Momentum can pause for some.
_PATIENCE = 20
# It also stops after this many failed minibatches in a row. One failure may be that batch's alone.
_FAILURES = 20
# Epochs of minibatches between two evaluations on all the data, which then add a tenth to the cost.
_EPOCHS = 10


def optimise(objective: Objective, trail: Trail, optimizer: Any, key: Any) -> None:
    """Run an optax optimiser, and record its progress in `trail`.

    It sees the parameters' PyTree in unconstrained coordinates, and the loss per observed value.
    """
    problem, space = objective.problem, objective.space
    start = problem.layout.fitted(jnp.asarray(space.unbounded(space.start), float))
    optimizer = optax.with_extra_args_support(_on_plain_parameters(optimizer, start))
    paths, size = problem.data.paths or 1, objective.batch_size
    share = 1.0 if size is None else size / paths
    weight = 1 / (share * max(int(jnp.isfinite(problem.data.values).sum()), 1))

    @jit
    def update(problem: Problem, u: Any, loss: Any, gradient: Any, state: Any, batch: Any) -> Any:
        def value_fn(params: Any) -> Any:
            # Traced only by an optimiser that has a line search of its own.
            return weight * problem.loss(space.values(flatten(params), jnp), batch)

        params, grad = problem.layout.fitted(u), problem.layout.fitted(weight * gradient)
        updates, state = optimizer.update(
            grad, state, params, value=weight * loss, grad=grad, value_fn=value_fn
        )
        return flatten(updates), state

    batches = itertools.repeat(None) if size is None else _batches(paths, size, key)
    batch = next(batches)
    point = trail.best if size is None else objective.on(space.start, batch)
    state = optimizer.init(start)
    # A weakly typed first state would compile apart from those that follow it.
    state = jax.tree.map(lambda x: jnp.asarray(x, x.dtype) if eqx.is_array(x) else x, state)
    idle = failures = 0
    try:
        while trail.steps_left and idle < _PATIENCE and failures < (_FAILURES if size else 1):
            u, gradient = space.unbounded(point.x), point.gradient * space.slopes(point.x)[0]
            move, proposed = update(problem, u, np.asarray(point.loss), gradient, state, batch)
            following = next(batches)
            # An optimiser that is gathering gradients, or warming up, has not come to rest.
            waiting = not np.any(move)
            reached: Point | None = point
            if size is not None or not waiting:
                reached = _step(objective, point, np.asarray(move, np.float64), following)
            if reached is None:
                failures += 1
                continue
            if not waiting:
                idle = idle + 1 if abs(reached.loss - point.loss) < AIM else 0
            point, state, batch, failures = reached, proposed, following, 0
            trail.step(point.loss / share)
            if size is None:
                trail.offer(point)
            elif trail.steps_left and not trail.steps_left % (_EPOCHS * (paths // size)):
                trail.offer(objective(point.x))
    except KeyboardInterrupt:
        if size is not None:
            with contextlib.suppress(KeyboardInterrupt):
                trail.offer(objective(point.x))
        raise
    if size is not None:
        trail.offer(objective(point.x))


def _on_plain_parameters(optimizer: Any, start: Any) -> Any:
    """`optax.lookahead` wants fast and slow parameters. Here its state holds the slow ones."""
    try:
        state = jax.eval_shape(optimizer.init, optax.LookaheadParams.init_synced(start))
    except (AttributeError, KeyError, TypeError, ValueError):
        # It is tied to the parameters' own structure, as a mask is.
        return optimizer

    def looks_ahead(node: Any) -> bool:
        return isinstance(node, optax.LookaheadState)

    if not any(map(looks_ahead, jax.tree.leaves(state, is_leaf=looks_ahead))):
        return optimizer
    if not looks_ahead(state):
        raise ValueError(
            "`optax.lookahead` must be the outermost part of `optimizer`. Put the other parts "
            "inside it, as in `optax.lookahead(optax.chain(...), 5, 0.5)`."
        )

    # The slow parameters are kept as a lag behind the fast ones, since a step may be cut short.
    def init(params: Any) -> Any:
        synced = optax.LookaheadParams.init_synced(params)
        return optimizer.init(synced), optax.tree.zeros_like(params)

    def update(gradient: Any, state: Any, params: Any) -> Any:
        inner, lag = state
        both = optax.LookaheadParams(fast=params, slow=optax.tree.add(params, lag))
        moves, inner = optimizer.update(gradient, inner, both)
        return moves.fast, (inner, optax.tree.add(lag, optax.tree.sub(moves.slow, moves.fast)))

    return optax.GradientTransformation(init, update)


def _step(objective: Objective, point: Point, move: np.ndarray, batch: Any) -> Point | None:
    """The point after the move, which is shortened until the filter succeeds; else None."""
    space = objective.space
    if not np.isfinite(move).all():
        return None
    # The learning rate is the user's choice, so a value that starts near 0 may move by its span.
    reach = np.where(space.limited, space.reach(point.x), space.span(point.x))
    move = move * min(1.0, longest(move, reach))
    for cuts in range(8):
        trial = objective.on(space.values(space.unbounded(point.x) + move), batch)
        if trial.ok:
            return trial
        move = objective.without_failures(point, move, batch) if cuts == 1 else move / 4
    return None


def _batches(paths: int, size: int, key: Any) -> Iterator[np.ndarray]:
    """Each pass shuffles the paths. Every host draws the same ones."""
    key = jax.random.key(0) if key is None else key
    generator = np.random.default_rng(np.asarray(jax.random.bits(key, (4,), jnp.uint32)))
    while True:
        yield from generator.permutation(paths)[: paths - paths % size].reshape(-1, size)
