"""Library objects from a config's settings and a file's series."""

import dataclasses
import importlib
import math
import sys
from collections.abc import Callable, Mapping
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

import cumulax as cx

from .._common.errors import Words
from .._methods.registry import METHODS
from .._problem.labels.clock import Clock
from .._problem.labels.frame import default_names
from .._problem.model import AbstractModel
from .laws import Law
from .model import EQUATIONS, OF_THE_STATE, Coordinates, Tensor
from .settings import Config, MethodConfig, method_arguments


@dataclasses.dataclass(frozen=True)
class _Formula:
    """Expressions as a function. Equal formulas share their compiled code."""

    tensor: Tensor
    states: tuple[str, ...] = ()

    def at(self, values: Mapping[str, Any], x: Any = None) -> Any:
        named = {**values, **{name: x[index] for index, name in enumerate(self.states)}}
        entries = [jnp.asarray(entry(named, jnp), float) for entry in self.tensor.entries]
        return jnp.stack(entries).reshape(self.tensor.shape)


class _Coefficient(_Formula):
    def __call__(self, t: Any, x: Any, args: Any) -> Any:
        return self.at({**args, "t": t}, x)


class _Transition(_Formula):
    """Its `states` are the model's, followed by the shocks."""

    def __call__(self, t: Any, x: Any, w: Any, args: Any) -> Any:
        return self.at({**args, "t": t}, [*x, *w])


class _Noise(_Formula):
    def __call__(self, t: Any, args: Any) -> Any:
        return self.at({**args, "t": t})


class _Start(_Formula):
    def __call__(self, args: Any) -> Any:
        return self.at(args)


class _Map(_Formula):
    def __call__(self, x: Any) -> Any:
        return self.at({}, x)


def make_model(
    config: Config,
    values: Mapping[str, Any],
    method: MethodConfig | None = None,
    clock: Clock | None = None,
) -> AbstractModel:
    """The model at the parameters' `values`, in the method's coordinates if it has its own."""
    settings = config.model
    values = {name: jnp.asarray(value, float) for name, value in values.items()}
    if settings.python is not None:
        arguments = _python_arguments(config, values)
    else:
        arguments = {"args": values, **_equation_arguments(config, values, clock)}
    coordinates = (method and method.coordinates) or settings.coordinates
    if coordinates is not None:
        arguments["coordinates"] = _coordinates(coordinates, settings.states)
    return (cx.DiscreteModel if "transition" in arguments else cx.Model)(**arguments)


def _equation_arguments(config: Config, values: dict, clock: Clock | None) -> dict[str, Any]:
    arguments = dict(config.model.settings)
    for key, tensor in config.model.equations.items():
        if key == "transition":
            arguments[key] = _Transition(tensor, config.model.states + config.model.shocks)
        elif key in OF_THE_STATE:
            arguments[key] = _Coefficient(tensor, config.model.states)
        elif key == "noise" and tensor.names & {"t", *config.inputs}:
            arguments[key] = _Noise(tensor)
        elif tensor.names & {*config.inputs}:
            arguments[key] = _Start(tensor)
        elif not tensor.names:
            # As NumPy values, so that float32 does not round a `t0`.
            arguments[key] = np.reshape([entry({}) for entry in tensor.entries], tensor.shape)
        else:
            arguments[key] = _Formula(tensor).at(values)
    if laws := config.model.laws:
        made = [_law(law, config, values) for law in laws]
        arguments["noise"] = made[0] if all(law == laws[0] for law in laws) else made
    if config.model.start_date is not None:
        if clock is None:
            raise ValueError(f"{config.path}: model.t0 is a date, but the times are numbers.")
        arguments["t0"] = clock.times([config.model.start_date])[0]
    return arguments


def _law(law: Law, config: Config, values: dict) -> Any:
    states, arguments = config.model.states, {}
    for key, expression in law.arguments.items():
        tensor = Tensor((), (expression,))
        varies = tensor.names & {"t", *states, *config.inputs}
        arguments[key] = _Coefficient(tensor, states) if varies else _Formula(tensor).at(values)
    try:
        return getattr(cx.noise, law.name)(**arguments)
    except ValueError as error:
        raise ValueError(Words(f"{config.path}: in model.noise, ", *error.args)) from None


def _python_arguments(config: Config, values: dict) -> dict[str, Any]:
    model = _import_function(config)(values)
    if not isinstance(model, AbstractModel):
        raise ValueError(f"{config.model.python} gave a {type(model).__name__}. Return a Model.")
    if len(config.model.states) not in (0, model.states):
        raise ValueError(
            f"{config.path}: model.states has {len(config.model.states)} names, but "
            f"{config.model.python} has {model.states} states. Name each one."
        )
    keys = *EQUATIONS, "args", "coordinates"
    return {key: getattr(model, key) for key in keys if hasattr(model, key)}


def _import_function(config: Config) -> Callable:
    module_name, name = str(config.model.python).split(":")
    folders = [str(config.path.resolve().parent), ""]
    sys.path[:0] = folders
    try:
        function = getattr(importlib.import_module(module_name), name, None)
    except (ImportError, SyntaxError) as error:
        raise ValueError(
            f"{config.path}: cannot import {module_name} for model.python: {error}. It must be "
            "installed, or lie beside the config or in the current folder."
        ) from None
    finally:
        for folder in folders:
            sys.path.remove(folder)
    if not callable(function):
        raise ValueError(f"{config.path}: {module_name} has no function `{name}`. Define it there.")
    return function


def _coordinates(coordinates: Coordinates, states: tuple[str, ...]) -> Any:
    if coordinates.forward and coordinates.inverse:
        return cx.Bijection(_Map(coordinates.forward, states), _Map(coordinates.inverse, states))
    if not coordinates.logs:
        return None
    return cx.Log(None if len(coordinates.logs) == len(states) else coordinates.logs)


def state_names(config: Config, model: AbstractModel) -> tuple[str, ...]:
    return config.model.states or default_names("x", model.states)


def make_method(method: MethodConfig) -> tuple[Any, dict[str, Any]]:
    """The method, and the keywords that go with it to `cx.filter`."""
    # The same seed in [simulate] must not give a method the signal's own draws.
    given = vars(method) | {"key": jax.random.fold_in(jax.random.key(method.seed), 2**31)}
    arguments = {name: given[name] for name in method_arguments(method.name)}
    steps = {} if "substeps" in arguments else {"substeps": method.substeps, "rtol": method.rtol}
    return METHODS[method.name](**arguments), {"backend": method.backend, **steps}


def free_parameters(config: Config, values: Mapping[str, float]) -> dict[str, Any]:
    """Starting values with their bounds, as `cx.fit` takes them."""
    free: dict[str, Any] = {}
    for name, parameter in config.parameters.items():
        if not parameter.free:
            continue
        bounds = parameter.lower, parameter.upper
        if bounds == (-math.inf, math.inf):
            free[name] = values[name]
        elif bounds == (0, math.inf):
            free[name] = cx.positive(values[name])
        else:
            free[name] = cx.bounded(values[name], *bounds)
        if parameter.effect_sd is not None:
            free[name] = cx.random_effect(free[name], parameter.effect_sd)
    return free
