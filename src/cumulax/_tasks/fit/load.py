"""`cx.load_fit`: a stored fit, back in the shape of the user's parameters."""

import dataclasses
import os
from collections.abc import Callable, Sequence
from typing import Any

import diffrax
import numpy as np
from jaxtyping import PyTree

from ..._common.signatures import checks_arguments
from ..._methods.protocol import AbstractMethod
from ..._methods.registry import METHODS, rebuilt
from ..._problem.data import AbstractData
from ..._problem.model import AbstractModel
from . import parameters, stored
from .api import built_model, pose
from .effects import Effects
from .objective import Objective
from .parameters import Layout
from .population import Population
from .result import Fit, Origin
from .space import Space
from .summary import listed


@checks_arguments
def load_fit(
    path: str | os.PathLike[str],
    make_model: Callable[[Any], AbstractModel] | None = None,
    like: PyTree | None = None,
    data: AbstractData | Sequence[AbstractData] | None = None,
    *,
    method: AbstractMethod | None = None,
    solver: diffrax.AbstractSolver | None = None,
    log_prior: Callable[[Any], Any] | None = None,
) -> Fit:
    """Read what `fit.save` or `cumulax fit` wrote.

    Args:
        make_model: as for `cx.fit`. Without it, `fit.model` is None.
        like: the starting values, or a PyTree of their shape. It supplies the leaves that were not
            fitted, and any bounds that the file lacks. A flat dict of numbers needs none.
        data: as for `cx.fit`. A profile and `verify` need them, and `make_model`.
        method, solver, log_prior: for a profile, those of the fit, if the file does not hold them.
    """
    saved = stored.read(path)
    if like is None and not saved.flat:
        raise ValueError(
            f"{path} holds parameters that are not a flat dict of numbers. Give their shape, as in "
            "`like=start`, with the starting values of the fit."
        )
    effects = Effects(*saved.effects[:2], ()) if saved.effects else Effects({}, (), ())
    own = [name for name in saved.parameters if name not in effects.names]
    layout, declared, names = _layout(dict.fromkeys(own, 0.0) if like is None else like, saved)
    if effects.scales and sorted(names) == sorted(own):
        effects = dataclasses.replace(effects, parameters=names)
        names, declared = effects.names, effects.extended(declared, np.ones(len(names)))
    if sorted(names) != sorted(saved.parameters):
        lacking = [name for name in saved.parameters if name not in names]
        extra = [name for name in names if name not in saved.parameters]
        raise ValueError(
            f"`like` does not fit {path}: it lacks [{listed(lacking)}], and has [{listed(extra)}] "
            "besides. Give the starting values of the fit."
        )
    x, errors, _, _, low, high = np.array([saved.parameters[n] for n in names]).T
    low = np.where(np.isinf(low), declared.low, low)
    high = np.where(np.isinf(high), declared.high, high)
    if (outside := (x < low) | (x > high)).any():
        raise ValueError(
            f"The estimate of {names[outside.argmax()]} in {path} is outside its bounds. Give "
            "`like` the bounds of the fit."
        )
    space = Space(x, low, high, np.fmax(np.abs(x), errors) + (x == 0))
    model = None if make_model is None else built_model(make_model, layout.whole(x))

    def objective() -> Objective:
        if make_model is None or data is None:
            raise ValueError(
                "This needs the model and the data. Load the fit with `make_model=` and `data=`."
            )
        if saved.steps.get("solver") and solver is None:
            raise ValueError(f"This fit used {saved.steps['solver']}. Load it with `solver=`.")
        options = {key: saved.steps.get(key) for key in ("substeps", "rtol")} | {"solver": solver}
        chosen = _method(saved) if method is None else method
        problem = pose(make_model, layout, space, data, chosen, options, None, log_prior)
        if saved.effects is None:
            return Objective(problem, space)
        return Population(problem, space, effects=effects, level=saved.effects.level)

    places = {name: place for place, name in enumerate(saved.parameters)}
    order = [places[name] for name in names]
    entries = {
        name: saved.parameters[name]._replace(lower=lower, upper=upper)
        for name, lower, upper in zip(names, low, high, strict=True)
    }
    correlation = None if saved.correlation is None else saved.correlation[np.ix_(order, order)]
    record = saved._replace(parameters=entries, correlation=correlation)
    return Fit.of(Origin(record, objective), layout, model)


def _layout(like: Any, saved: stored.Stored) -> tuple[Layout, Space, tuple[str, ...]]:
    """The layout of `like`, with a config's fixed parameters added, since its model takes both."""
    if not (saved.fixed and isinstance(like, dict)):
        return parameters.read(like)
    return parameters.read({**like, **saved.fixed}, fixed_names=saved.fixed)


def _method(record: stored.Stored) -> AbstractMethod:
    if record.method_settings is None or record.method_settings.get("name") not in METHODS:
        raise ValueError(f"This fit used {record.method}. Load it with that as `method=`.")
    return rebuilt(record.method_settings)
