"""The user's model, and its coefficients at one time in the working coordinates."""

from collections.abc import Callable
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from ._arrays import Time, as_tree, floats, is_traced
from ._calls import numbers, strict_indices
from ._coordinates import AbstractCoordinates, as_coordinates


class Model(eqx.Module):
    """dX = drift dt + eps · diffusion dV, seen through `observation` with Gaussian noise.

    Args:
        drift: the paper's α, as `f(t, x, args)` of shape (d,).
        diffusion: β, of shape (d, m).
        observation: h, of shape (p,).
        noise: σ, a standard deviation: a scalar, (p,), a (p, q) factor, or `f(t, args)`.
        x0: the mean of the state at `t0`.
        x0_cov: its covariance, in the state's own units. None is 0.
        t0: when the prior holds. None is the data's first time.
        eps: ε, which multiplies the diffusion.
        args: any PyTree, handed to the functions.
        coordinates: where the prior is Gaussian and the methods work, such as `cx.Log()`.
    """

    drift: Callable
    diffusion: Callable
    observation: Callable
    noise: Any
    x0: Array
    x0_cov: Array
    start_time: Time | None
    eps: Array
    args: Any
    coordinates: AbstractCoordinates | None

    def __init__(
        self,
        drift: Any,
        diffusion: Any,
        observation: Any,
        noise: Any,
        x0: Any,
        x0_cov: Any = None,
        t0: Any = None,
        eps: Any = 1.0,
        args: Any = None,
        coordinates: Any = None,
    ) -> None:
        functions = {"drift": drift, "diffusion": diffusion, "observation": observation}
        for name, function in functions.items():
            if not callable(function):
                raise ValueError(f"`{name}` must be a function: write `lambda t, x, args: ...`.")
        self.drift, self.diffusion, self.observation = _trace_floats(
            [*map(as_tree, functions.values())]
        )
        self.noise = _trace_floats(as_tree(noise)) if callable(noise) else _finite(noise, "noise")
        self.x0 = jnp.atleast_1d(_finite(x0, "x0"))
        if self.x0.ndim != 1 or not self.x0.size:
            raise ValueError(f"`x0` has shape {self.x0.shape}; give one value per state, (d,).")
        self.x0_cov = _prior_covariance(x0_cov, self.x0.size)
        self.start_time = None if t0 is None else Time.of(t0, "t0")
        self.eps = _finite(eps, "eps")
        for name, value in (("eps", self.eps), ("t0", 0 if t0 is None else _finite(t0, "t0"))):
            if np.ndim(value):
                raise ValueError(f"`{name}` has shape {np.shape(value)}; give one number.")
        self.args = _trace_floats(args)
        self.coordinates = _trace_floats(as_coordinates(coordinates))
        self._check_coordinates()

    def _check_coordinates(self) -> None:
        if self.coordinates is None:
            return
        image = self.coordinates.forward(self.x0)
        back = self.coordinates.inverse(image)
        if is_traced(back):
            return
        if not np.isfinite(image).all():
            raise ValueError(
                f"x0 = {self.x0} lies outside the `coordinates`. Under `Log`, start above 0 or "
                "name the positive states: `cx.Log([0])`."
            )
        if not np.allclose(back, self.x0, rtol=1e-3, atol=1e-5 * np.abs(image).max()):
            raise ValueError(
                f"`coordinates` take x0 = {self.x0} there and back to {back}. Make `inverse` "
                "undo `forward`."
            )

    @property
    def t0(self) -> Any:
        return None if self.start_time is None else self.start_time.value

    @property
    def states(self) -> int:
        return self.x0.shape[-1]

    def prior(self) -> tuple[Float[Array, " d"], Float[Array, "d d"]]:
        """Mean and covariance of the Gaussian start, in the working coordinates."""
        if self.coordinates is None:
            return self.x0, self.x0_cov
        jacobian = jax.jacfwd(self.coordinates.forward)(self.x0)
        return self.coordinates.forward(self.x0), jacobian @ self.x0_cov @ jacobian.T

    def at(self, t: Float[Array, ""], inputs: dict[str, Array]) -> "Coefficients":
        """The coefficients at time `t`, with the known inputs' values at that time."""
        if not inputs:
            return Coefficients(self, t, self.args)
        if not isinstance(self.args, dict | None):
            raise ValueError(
                f"With `inputs`, `args` must be None or a dict, not {type(self.args).__name__}. "
                "Wrap it: `args={'name': ...}`."
            )
        if both := sorted(set(inputs) & set(self.args or {})):
            raise ValueError(f"{both} is in both `args` and `inputs`. Rename one of them.")
        return Coefficients(self, t, {**(self.args or {}), **inputs})


class Coefficients(eqx.Module):
    """A model at one time, as functions of the working state u. Itô's formula moves it there."""

    model: Model
    t: Array
    args: Any

    def count_sensors(self) -> int:
        """Call each function once, and raise unless it fits the state and the others."""
        with strict_indices():
            u = self.model.prior()[0]
            self.drift(u), self.diffusion(u)
            return len(self.noise(self.observation(u).size))

    def drift(self, u: Float[Array, " d"]) -> Float[Array, " d"]:
        x = self.state(u)
        drift = jnp.atleast_1d(self._call("drift", x))
        if drift.shape != x.shape:
            raise ValueError(
                f"`drift` returned shape {drift.shape}, but `x0` has shape {x.shape}. Return one "
                "value per state."
            )
        if self.model.coordinates is None:
            return drift
        curvature = jax.vmap(
            lambda column: jax.jvp(lambda y: self._carry(y, column), (x,), (column,))[1], in_axes=1
        )(self._diffusion(x))
        return self._carry(x, drift) + 0.5 * curvature.sum(0)

    def diffusion(self, u: Float[Array, " d"]) -> Float[Array, "d m"]:
        """εβ."""
        x = self.state(u)
        if self.model.coordinates is None:
            return self._diffusion(x)
        return jax.vmap(self._carry, in_axes=(None, 1), out_axes=1)(x, self._diffusion(x))

    def observation(self, u: Float[Array, " d"]) -> Float[Array, " p"]:
        value = jnp.atleast_1d(self._call("observation", self.state(u)))
        if value.ndim != 1:
            raise ValueError(
                f"`observation` returned shape {value.shape}. Return one value per sensor, (p,)."
            )
        return value

    def noise(self, sensors: int) -> Float[Array, "p q"]:
        """σ as a factor of the covariance R = σσᵀ."""
        noise = self.model.noise
        if callable(noise):
            noise = numbers("noise", noise, t=self.t, args=self.args).astype(self.model.x0.dtype)
        if noise.shape in ((), (sensors,)):
            return jnp.diag(jnp.broadcast_to(noise, (sensors,)))
        if noise.ndim != 2 or noise.shape[0] != sensors:
            raise ValueError(
                f"`noise` has shape {noise.shape}, but `observation` returns {sensors} values. "
                f"Give a scalar, ({sensors},) or a factor of shape ({sensors}, q)."
            )
        return noise

    def noise_cov(self, sensors: int) -> Float[Array, "p p"]:
        """R = σσᵀ."""
        factor = self.noise(sensors)
        return (factor[:, None] * factor[None]).sum(-1)

    def state(self, u: Float[Array, " d"]) -> Float[Array, " d"]:
        """The user's x."""
        return u if self.model.coordinates is None else self.model.coordinates.inverse(u)

    def _carry(self, x: Array, direction: Array) -> Array:
        assert self.model.coordinates is not None
        return jax.jvp(self.model.coordinates.forward, (x,), (direction,))[1]

    def _diffusion(self, x: Array) -> Array:
        value = self._call("diffusion", x)
        if value.ndim != 2 or value.shape[0] != x.size:
            raise ValueError(
                f"`diffusion` returned shape {value.shape}; it must be ({x.size}, m), one column "
                "per noise. For a vector v, write `jnp.diag(v)` to give each state its own noise, "
                "or `v[:, None]` for one noise that drives them all."
            )
        return self.model.eps * value

    def _call(self, name: str, x: Array) -> Array:
        function = getattr(self.model, name)
        return numbers(name, function, t=self.t, x=x, args=self.args).astype(x.dtype)


def _trace_floats(tree: Any) -> Any:
    """Python floats become arrays, so that a new value does not compile anew."""
    return jax.tree.map(lambda x: jnp.asarray(x, float) if isinstance(x, float) else x, tree)


def _finite(value: Any, name: str) -> Array:
    array = floats(value, name)
    if not is_traced(array) and not np.isfinite(array).all():
        raise ValueError(f"`{name}` is {array}. Give finite numbers.")
    return array


def _prior_covariance(value: Any, states: int) -> Array:
    if value is None:
        return jnp.zeros((states, states))
    cov = _finite(value, "x0_cov")
    if states == cov.size == 1:
        cov = cov.reshape(1, 1)
    if cov.shape != (states, states):
        raise ValueError(
            f"`x0_cov` has shape {cov.shape}, but {states} states need ({states}, {states}). "
            "For independent states write `jnp.diag(variances)`."
        )
    if not is_traced(cov):
        scale = np.sqrt(np.abs(np.diag(cov)).astype(float))
        scale[scale == 0] = scale.max() or 1.0
        unit = np.asarray(cov, float) / np.outer(scale, scale)
        if np.abs(unit - unit.T).max() > 1e-5 or np.linalg.eigvalsh(unit)[0] < -1e-5:
            raise ValueError(
                "`x0_cov` is not a covariance. Give a symmetric matrix with no negative eigenvalue."
            )
    return (cov + cov.T) / 2
