"""The user's state-space model, in continuous or in discrete time, as it was written."""

from collections.abc import Callable, Sequence
from typing import Any, Literal, TypeAlias

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array

from .._common.arrays import Time, as_tree, is_traced, whole_number
from .._common.signatures import Coefficient, Values, checks_arguments
from .._math.coordinates import AbstractCoordinates, as_coordinates
from .noise.law import AbstractLaw
from .noise.sensors import read_laws
from .start import Stationary, check_coordinates, count_states, finite, read_cov, read_mean

_Noise: TypeAlias = Values | Callable | AbstractLaw | Sequence[Values | AbstractLaw]
_Covariance: TypeAlias = Values | Callable | Literal["stationary"] | None
_Coordinates: TypeAlias = AbstractCoordinates | tuple[Callable, Callable] | None


class AbstractModel(eqx.Module):
    """What `Model` and `DiscreteModel` share: all but how the state moves between rows."""

    observation: Callable
    noise: Any
    x0: Any
    x0_cov: Any
    start_time: Time | None
    args: Any
    coordinates: AbstractCoordinates | None
    jump: Callable | None
    # The number of states, where `x0` is a function.
    _states: int | None = eqx.field(static=True)

    def _read_sensors(self, observation: Any, noise: Any) -> None:
        self.observation = _function(observation, "observation")
        if isinstance(noise, str):
            raise ValueError(f"`noise` is the text {noise!r}. Give a law, as `cx.noise.Poisson()`.")
        if (laws := read_laws(noise)) is not None or callable(noise):
            self.noise = _trace_floats(as_tree(noise) if laws is None else laws)
        else:
            self.noise = finite(noise, "noise")

    def _read_state(
        self, x0: Any, x0_cov: Any, t0: Any, args: Any, coordinates: Any, jump: Any
    ) -> None:
        self.jump = None if jump is None else _function(jump, "jump")
        self.args = _trace_floats(args)
        self.x0 = _trace_floats(as_tree(x0)) if callable(x0) else read_mean(x0)
        self._states = count_states(self.x0, self.args) if callable(x0) else None
        if isinstance(x0_cov, str | Stationary):
            self.x0_cov = Stationary.named(x0_cov)
        elif callable(x0_cov):
            self.x0_cov = _trace_floats(as_tree(x0_cov))
        else:
            self.x0_cov = read_cov(x0_cov, self.states)
        self.start_time = None if t0 is None else Time.of(t0, "t0")
        _number(0 if t0 is None else t0, "t0")
        self.coordinates = _trace_floats(as_coordinates(coordinates))
        if not callable(x0):
            check_coordinates(self.coordinates, self.x0)

    @property
    def t0(self) -> Any:
        return None if self.start_time is None else self.start_time.value

    @property
    def states(self) -> int:
        return self._states or self.x0.shape[-1]


class Model(AbstractModel):
    """dX = drift dt + eps · diffusion dV, seen through `observation` with noise.

    Args:
        drift: the paper's α, as `f(t, x, args)` of shape (d,).
        diffusion: β, of shape (d, m).
        observation: h, of shape (p,).
        noise: σ, a standard deviation: a scalar, (p,), a (p, q) factor, or `f(t, args)`. Or a
            law from `cx.noise`, or a list with one for each sensor. It may be 0 for samples.
        x0: the mean of the state at `t0`, or `f(args)` with the first row's inputs in `args`.
        x0_cov: its covariance, in the state's own units, or `f(args)`. None is 0. "stationary" is
            the stationary covariance of the dynamics, linearised at `x0`.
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
    eps: Array
    breakpoints: Any

    @checks_arguments
    def __init__(
        self,
        drift: Coefficient,
        diffusion: Coefficient,
        observation: Coefficient,
        noise: _Noise,
        x0: Values | Callable,
        x0_cov: _Covariance = None,
        t0: Values | None = None,
        eps: Values = 1.0,
        args: Any = None,
        coordinates: _Coordinates = None,
        jump: Coefficient | None = None,
        breakpoints: Values | Callable | None = None,
    ) -> None:
        self.drift, self.diffusion = _function(drift, "drift"), _function(diffusion, "diffusion")
        self._read_sensors(observation, noise)
        self._read_state(x0, x0_cov, t0, args, coordinates, jump)
        self.eps = _number(eps, "eps")
        if callable(breakpoints) or breakpoints is None:
            self.breakpoints = _trace_floats(as_tree(breakpoints))
        else:
            self.breakpoints = finite(breakpoints, "breakpoints")


class DiscreteModel(AbstractModel):
    """x′ = transition(t, x, w, args) with w standard normal, seen through `observation` with noise.

    Args:
        transition: the next state, of shape (d,). `t` and the inputs are those at the step's start.
        shocks: the length of w. By default there is one for each state.
        dt: the time that a step takes. Rows lie whole steps apart, and a gap takes that many. With
            None, each row at a later time is one step after the last, as trading days are.
        observation, noise, x0, x0_cov, t0, args, coordinates, jump: as for `cx.Model`.
    """

    transition: Callable
    dt: Array | None
    shocks: int = eqx.field(static=True)

    @checks_arguments
    def __init__(
        self,
        transition: Callable[[Array, Array, Array, Any], Any],
        observation: Coefficient,
        noise: _Noise,
        x0: Values | Callable,
        x0_cov: _Covariance = None,
        shocks: int | None = None,
        t0: Values | None = None,
        dt: Values | None = 1.0,
        args: Any = None,
        coordinates: _Coordinates = None,
        jump: Coefficient | None = None,
    ) -> None:
        self.transition = _function(transition, "transition", "t, x, w, args")
        self._read_sensors(observation, noise)
        self._read_state(x0, x0_cov, t0, args, coordinates, jump)
        self.shocks = self.states if shocks is None else whole_number(shocks, "shocks", least=0)
        self.dt = step = None if dt is None else _number(dt, "dt")
        if step is not None and not is_traced(step) and np.asarray(step) <= 0:
            raise ValueError(
                f"`dt` is {step}. Give a time above 0, or None for a step in each row."
            )


def _function(function: Any, name: str, parameters: str = "t, x, args") -> Callable:
    if not callable(function):
        raise ValueError(f"`{name}` must be a function: write `lambda {parameters}: ...`.")
    return _trace_floats(as_tree(function))


def _number(value: Any, name: str) -> Array:
    if (number := finite(value, name)).ndim:
        raise ValueError(f"`{name}` has shape {number.shape}; give one number.")
    return number


def _trace_floats(tree: Any) -> Any:
    """Python floats become arrays, so that a new value does not compile anew."""
    return jax.tree.map(lambda x: jnp.asarray(x, float) if isinstance(x, float) else x, tree)
