"""`cx.load_fit`: a stored fit, back in the shape of the user's parameters."""

import os
import re
from collections.abc import Callable, Sequence
from typing import Any

import diffrax
import numpy as np
from jaxtyping import PyTree

from .._data import AbstractData
from .._expansion.methods import Balanced, SmallNoise, Tracking
from .._method import AbstractMethod
from .._mixture.method import Mixture
from .._model import Model
from .._signatures import checks_arguments
from . import parameters, stored
from .api import built_model, pose
from .objective import Objective
from .parameters import Layout
from .result import Fit, Origin, listed
from .space import Space

_EXPANSIONS = {each.__name__: each for each in (Tracking, SmallNoise, Balanced)}


@checks_arguments
def load_fit(
    path: str | os.PathLike[str],
    make_model: Callable[[Any], Model] | None = None,
    like: PyTree | None = None,
    data: AbstractData | Sequence[AbstractData] | None = None,
    *,
    method: AbstractMethod | None = None,
    solver: diffrax.AbstractSolver | None = None,
) -> Fit:
    """Read what `fit.save` or `cumulax fit` wrote.

    Args:
        make_model: as for `cx.fit`. Without it, `fit.model` is None.
        like: the starting values, or a PyTree of their shape. It supplies the leaves that were not
            fitted, and any bounds that the file lacks. A flat dict of numbers needs none.
        data: as for `cx.fit`. A profile needs them, and `make_model`.
        method, solver: for a profile, those of the fit, if it used a grid or a solver of its own.
    """
    found = stored.read(path)
    if like is None and not found.flat:
        raise ValueError(
            f"{path} holds parameters that are not a flat dict of numbers. Give their shape, as in "
            "`like=start`, with the starting values of the fit."
        )
    layout, shape, names = _layout(
        dict.fromkeys(found.parameters, 0.0) if like is None else like, found
    )
    if sorted(names) != sorted(found.parameters):
        lacking = [name for name in found.parameters if name not in names]
        extra = [name for name in names if name not in found.parameters]
        raise ValueError(
            f"`like` does not fit {path}: it lacks [{listed(lacking)}], and has [{listed(extra)}] "
            "besides. Give the starting values of the fit."
        )
    x, errors, _, _, low, high = np.array([found.parameters[n] for n in names]).T
    low, high = np.where(np.isinf(low), shape.low, low), np.where(np.isinf(high), shape.high, high)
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
                "A profile fits the model again. Load the fit with `make_model=` and `data=`."
            )
        if found.steps.get("solver") and solver is None:
            raise ValueError(f"This fit used {found.steps['solver']}. Load it with `solver=`.")
        options = {key: found.steps.get(key) for key in ("substeps", "rtol")} | {"solver": solver}
        chosen = _method(found.method) if method is None else method
        return Objective(pose(make_model, layout, space, data, chosen, options, None), space)

    places = {name: place for place, name in enumerate(found.parameters)}
    order = [places[name] for name in names]
    entries = {
        name: found.parameters[name]._replace(lower=lower, upper=upper)
        for name, lower, upper in zip(names, low, high, strict=True)
    }
    correlation = None if found.correlation is None else found.correlation[np.ix_(order, order)]
    record = found._replace(parameters=entries, correlation=correlation)
    return Fit.of(Origin(record, objective), layout, model)


def _layout(like: Any, found: stored.Stored) -> tuple[Layout, Space, tuple[str, ...]]:
    """A config's fixed parameters stand beside the estimates, since its model takes them all."""
    if not (found.fixed and isinstance(like, dict)):
        return parameters.read(like)
    return parameters.read({**like, **found.fixed}, held=found.fixed)


def _method(label: str) -> AbstractMethod:
    if match := re.fullmatch(r"Mixture\(components=(\d+), order=(\d)\)", label):
        return Mixture(int(match[1]), int(match[2]))
    match = re.fullmatch(r"(\w+)\(order=(\d)\)", label)
    if not match or match[1] not in _EXPANSIONS:
        raise ValueError(f"This fit used {label}. Load it with that as `method=`.")
    return _EXPANSIONS[match[1]](int(match[2]))
