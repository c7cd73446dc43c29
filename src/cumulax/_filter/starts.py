"""Checking a start that depends on each series' inputs, as a fixed one is checked by `Model`."""

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array

from .._arrays import is_traced
from .._compile import is_eager, jit
from .._data import AbstractData
from .._model import Model
from .._start import check_coordinates, read_cov, read_mean


def check_starts(model: Model, data: AbstractData) -> None:
    if not (callable(model.x0) or callable(model.x0_cov)) or not is_eager((model, data)):
        return
    means, covs, sound = found = _starts(model, data.inputs)
    if is_traced(found):
        return
    for path in np.flatnonzero(~np.asarray(sound)).tolist():
        try:
            check_coordinates(model.coordinates, read_mean(means[path]))
            read_cov(covs[path], model.states)
        except ValueError as error:
            series = f" of path {path}" if len(sound) > 1 else ""
            raise ValueError(f"With the inputs at row 0{series}: {error}") from None


@jit
def _starts(model: Model, inputs: dict[str, Array]) -> tuple[Array, Array, Array]:
    """Each path's `x0` and `x0_cov`, and whether they are certainly in order."""

    def one(known: dict[str, Array]) -> tuple[Array, Array, Array]:
        own = model.started(known)
        mean, cov = own.prior()
        variance = jnp.diagonal(cov)
        root = jnp.linalg.cholesky(cov + jnp.diag(jnp.where(variance == 0, 1e-30, 1e-6 * variance)))
        return own.x0, own.x0_cov, jnp.isfinite(mean).all() & jnp.isfinite(root).all()

    first = {name: jnp.atleast_1d(column[..., 0]) for name, column in inputs.items()}
    paths = max(map(len, first.values()), default=1)
    first = {name: jnp.broadcast_to(value, (paths,)) for name, value in first.items()}
    return jax.vmap(one, axis_size=paths)(first)
