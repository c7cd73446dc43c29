"""The user's model: a continuous-discrete state-space model, as it was written."""

from collections.abc import Callable, Sequence
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array

from .._common.arrays import Time, as_tree
from .._common.signatures import Coefficient, Values, checks_arguments
from .._math.coordinates import AbstractCoordinates, as_coordinates
from .noise.law import AbstractLaw
from .noise.sensors import read_laws
from .start import check_coordinates, count_states, finite, read_cov, read_mean


class Model(eqx.Module):
    """dX = drift dt + eps · diffusion dV, seen through `observation` with noise.

    Args:
        drift: the paper's α, as `f(t, x, args)` of shape (d,).
        diffusion: β, of shape (d, m).
        observation: h, of shape (p,).
        noise: σ, a standard deviation: a scalar, (p,), a (p, q) factor, or `f(t, args)`. Or a
            law from `cx.noise`, or a list with one for each sensor.
        x0: the mean of the state at `t0`, or `f(args)` with the first row's inputs in `args`.
        x0_cov: its covariance, in the state's own units, or `f(args)`. None is 0.
        t0: when the prior holds. None is the data's first time.
        eps: ε, which multiplies the diffusion.
        args: any PyTree, handed to the functions.
        coordinates: where the prior is Gaussian and the methods work, such as `cx.Log()`.
        jump: `f(t, x, args)`, which the state becomes after each row is reported.
        breakpoints: times, or `f(args)`, at which a coefficient jumps. A step ends at each. A
            comparison of `t` in the model's functions is found without them.
    """

    drift: Callable
    diffusion: Callable
    observation: Callable
    noise: Any
    x0: Any
    x0_cov: Any
    start_time: Time | None
    eps: Array
    args: Any
    coordinates: AbstractCoordinates | None
    jump: Callable | None
    breakpoints: Any
    # The number of states, where `x0` is a function.
    _states: int | None = eqx.field(static=True)

    @checks_arguments
    def __init__(
        self,
        drift: Coefficient,
        diffusion: Coefficient,
        observation: Coefficient,
        noise: Values | Callable | AbstractLaw | Sequence[Values | AbstractLaw],
        x0: Values | Callable,
        x0_cov: Values | Callable | None = None,
        t0: Values | None = None,
        eps: Values = 1.0,
        args: Any = None,
        coordinates: AbstractCoordinates | tuple[Callable, Callable] | None = None,
        jump: Coefficient | None = None,
        breakpoints: Values | Callable | None = None,
    ) -> None:
        functions = {"drift": drift, "diffusion": diffusion, "observation": observation}
        for name, function in (functions | ({} if jump is None else {"jump": jump})).items():
            if not callable(function):
                raise ValueError(f"`{name}` must be a function: write `lambda t, x, args: ...`.")
        self.drift, self.diffusion, self.observation = _trace_floats(
            [*map(as_tree, functions.values())]
        )
        self.jump = _trace_floats(as_tree(jump))
        if isinstance(noise, str):
            raise ValueError(f"`noise` is the text {noise!r}. Give a law, as `cx.noise.Poisson()`.")
        if (laws := read_laws(noise)) is not None or callable(noise):
            self.noise = _trace_floats(as_tree(noise) if laws is None else laws)
        else:
            self.noise = finite(noise, "noise")
        self.args = _trace_floats(args)
        if callable(breakpoints) or breakpoints is None:
            self.breakpoints = _trace_floats(as_tree(breakpoints))
        else:
            self.breakpoints = finite(breakpoints, "breakpoints")
        self.x0 = _trace_floats(as_tree(x0)) if callable(x0) else read_mean(x0)
        self._states = count_states(self.x0, self.args) if callable(x0) else None
        self.x0_cov = (
            _trace_floats(as_tree(x0_cov)) if callable(x0_cov) else read_cov(x0_cov, self.states)
        )
        self.start_time = None if t0 is None else Time.of(t0, "t0")
        self.eps = finite(eps, "eps")
        for name, value in (("eps", self.eps), ("t0", 0 if t0 is None else finite(t0, "t0"))):
            if np.ndim(value):
                raise ValueError(f"`{name}` has shape {np.shape(value)}; give one number.")
        self.coordinates = _trace_floats(as_coordinates(coordinates))
        if not callable(x0):
            check_coordinates(self.coordinates, self.x0)

    @property
    def t0(self) -> Any:
        return None if self.start_time is None else self.start_time.value

    @property
    def states(self) -> int:
        return self._states or self.x0.shape[-1]


def _trace_floats(tree: Any) -> Any:
    """Python floats become arrays, so that a new value does not compile anew."""
    return jax.tree.map(lambda x: jnp.asarray(x, float) if isinstance(x, float) else x, tree)
