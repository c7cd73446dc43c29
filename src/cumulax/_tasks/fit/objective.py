"""The negative log-likelihood and its gradient, compiled once and called from the host."""

import contextlib
import dataclasses
import math
from typing import Any, NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array

from ..._common.calls import call
from ..._common.compile import jit
from ..._problem.data import AbstractData
from ..._runtime import agreement, batch
from ..filter import log_likelihood
from .parameters import Layout
from .space import Space

# Up to this many parameters, a search can afford a gradient or two for each of them.
FEW = 40
# Up to this many parameters, forward mode compiles in two thirds of the time of reverse mode, and
# runs about as fast.
FORWARD = 6
# On more than `_SMALL_BATCH` paths running outweighs compiling, so the limit is lower.
_FORWARD_IN_BULK, _SMALL_BATCH = 3, 16
# The search goes on until this much log-likelihood is left to gain, or 0.0005 standard errors.
AIM = 1e-7
# The same for a rough likelihood, whose gradient resolves about 0.02 standard errors. Its value may
# jump by up to `_LEAP`, where a whole number of steps or splits changes.
_ROUGH_AIM, _LEAP = 2e-4, 0.25


class Problem(eqx.Module):
    """All that the compiled code depends on. It is reused while only the arrays change."""

    make_model: Any
    layout: Layout
    data: AbstractData
    method: Any
    options: dict[str, Any]
    devices: Any
    log_prior: Any = None

    def model(self, x: Any) -> Any:
        return call("make_model", self.make_model, params=self.layout.whole(x))

    def loss(self, x: Any, paths: Any = None, throw: bool = False) -> Array:
        """The negative log-likelihood and log-prior: in all, or the share of the given paths."""
        data = self.data if paths is None else select(self.data, paths)
        options = {"throw": throw, "devices": self.devices, **self.options}
        loss = -log_likelihood(self.model(x), data, self.method, **options)
        if self.log_prior is None:
            return loss
        return loss - self.prior(x) * (1 if paths is None else len(paths) / (self.data.paths or 1))

    def prior(self, x: Any) -> Array:
        value = jnp.asarray(call("log_prior", self.log_prior, params=self.layout.whole(x)), float)
        if value.shape:
            raise ValueError(f"`log_prior` returned shape {value.shape}. Return the sum, a number.")
        return value

    def prior_at(self, x: np.ndarray) -> tuple[float, np.ndarray]:
        """The log-prior and its gradient, which are 0 if there is none."""
        if self.log_prior is None:
            return 0.0, np.zeros(len(x))
        value, gradient = _prior_and_gradient(self, x)
        return float(value), np.array(gradient, np.float64)


@jit
def _prior_and_gradient(problem: Problem, x: Any) -> tuple[Array, Array]:
    return jax.value_and_grad(problem.prior)(x)


def select(data: AbstractData, paths: Any) -> AbstractData:
    """The data of these paths. Times and inputs that all paths share are left as they are."""
    return jax.tree.map(lambda x: jnp.asarray(x)[paths] if x.ndim > 1 else x, data)


@jit
def _value_and_gradient(problem: Problem, x: Any, paths: Any, forward: bool) -> tuple[Array, Array]:
    def along(direction: Array) -> tuple[Array, Array]:
        return jax.jvp(lambda x: problem.loss(x, paths), (x,), (direction,))

    if forward:
        return jax.vmap(along, out_axes=(None, 0))(jnp.eye(len(x)))
    return jax.value_and_grad(problem.loss)(x, paths)


class Point(NamedTuple):
    """The loss and its gradient at the parameter values `x`."""

    x: np.ndarray
    loss: float
    gradient: np.ndarray

    @property
    def ok(self) -> bool:
        return math.isfinite(self.loss) and bool(np.isfinite(self.gradient).all())


@dataclasses.dataclass
class Objective:
    """Evaluates points, and counts them. With `batch_size`, every call has that many paths.

    Attributes:
        pilot: the objective of the method's pilot, if it has one. This one is then costly.
        rough: whether the loss jumps by more than a search needs to resolve.
    """

    problem: Problem
    space: Space
    batch_size: int | None = None
    evaluations: int = 0
    pilot: "Objective | None" = None
    rough: bool = False

    def __post_init__(self) -> None:
        paths = self.batch_size or self.problem.data.paths or 1
        most = FORWARD if paths <= _SMALL_BATCH else _FORWARD_IN_BULK
        self.forward = len(self.space.start) <= most
        if (method := self.problem.method.pilot) is not None:
            problem, self.rough = dataclasses.replace(self.problem, method=method), True
            self.pilot = Objective(problem, self.space, self.batch_size, rough=True)

    def begin(self, x: np.ndarray) -> Point:
        """Evaluate the first point, and switch to reverse mode if forward mode fails there.

        Reverse mode supports `custom_vjp`, and keeps one parameter's NaN out of the others'
        derivatives.
        """
        if self.forward:
            with contextlib.suppress(TypeError):
                if (point := self(x)).ok or not math.isfinite(point.loss):
                    return point
            self.forward = False
            if self.pilot is not None:
                self.pilot.forward = False
        return self(x)

    @property
    def dtype(self) -> np.dtype:
        """The precision of the filter. The search itself is always in float64."""
        return np.dtype(jnp.result_type(float))

    def __call__(self, x: np.ndarray) -> Point:
        """Evaluate on all the data."""
        if self.batch_size is None:
            return self.on(x, None)
        paths, size = self.problem.data.paths or 1, self.batch_size
        spare = -paths % size
        batches = np.append(np.arange(paths), np.zeros(spare, int)).reshape(-1, size)
        parts = [(1.0, self.on(x, part)) for part in batches]
        if spare:
            # A shorter last batch would compile again. Copies of path 0 fill it, and come off here.
            parts.append((-spare / size, self.on(x, np.zeros(size, int))))
        with np.errstate(invalid="ignore"):
            gradient = np.sum([weight * part.gradient for weight, part in parts], axis=0)
        return Point(x, sum(weight * part.loss for weight, part in parts), gradient)

    def on(self, x: np.ndarray, paths: np.ndarray | None) -> Point:
        """Evaluate on the paths with these indices, or on all of them for None."""
        self.evaluations += 1
        loss, gradient = _value_and_gradient(self.problem, x, paths, self.forward)
        return Point(x, float(loss), np.asarray(gradient, np.float64))

    def check_kernel(self, x: np.ndarray) -> None:
        """On a GPU, raises unless the kernel's loss and gradient are XLA's on the first paths."""
        problem, count = self.problem, self.problem.data.paths
        asked = problem.options["backend"] == "kernel"
        if not asked or batch.platform(problem, problem.devices) == "cpu":
            return
        paths = None if count is None else np.arange(min(count, agreement.PATHS))

        def on(backend: str) -> np.ndarray:
            posed = dataclasses.replace(problem, options={**problem.options, "backend": backend})
            loss, gradient = _value_and_gradient(posed, x, paths, self.forward)
            # All in the loss's units, and beside a 1, since either may be 0 up to rounding.
            return np.array([1.0, loss, *(gradient * np.maximum(np.abs(x), self.space.size))])

        agreement.insist(on("kernel"), on("xla"))

    def without_failures(
        self, point: Point, move: np.ndarray, paths: np.ndarray | None = None
    ) -> np.ndarray:
        """An unconstrained move, with 0 for each entry that alone makes the filter fail.

        Shorter steps alone would pin a search to the edge of a region where the filter fails.
        """
        if len(move) > FEW:
            return move
        trials = self.space.values(self.space.unbounded(point.x) + np.diag(move))
        return move * [(self(x) if paths is None else self.on(x, paths)).ok for x in trials]

    @property
    def aim(self) -> float:
        """A search stops with this much left to gain."""
        return _ROUGH_AIM if self.rough else AIM

    def reach(self, x: np.ndarray) -> np.ndarray:
        """As the space's, but a third of that where one stiff trial would cost most."""
        return self.space.reach(x) / (1 if self.pilot is None else 3)

    def height(self, point: Point, trial: Point) -> float:
        """The loss at `trial`, less any jumps on the way from `point`.

        A rough loss has a far smoother gradient, so the trapezoidal rule gives a small change best.
        """
        if not (self.rough and trial.ok):
            return trial.loss
        expected = point.loss + (point.gradient + trial.gradient) @ (trial.x - point.x) / 2
        return float(np.clip(expected, trial.loss - _LEAP, trial.loss + _LEAP))

    def jitter(self, point: Point) -> float:
        """How much the loss may jump, by rounding or where the solver takes one step more."""
        return max(1e-4, 8 * float(np.finfo(self.dtype).eps) * abs(point.loss))
