"""`cx.verify`: running the method and the referee, and putting their results side by side."""

from collections.abc import Sequence
from typing import Any

import diffrax
import jax
import numpy as np
from jaxtyping import Array
from tqdm import tqdm

from ..._common.compile import is_eager
from ..._common.signatures import checks_arguments
from ..._methods.protocol import AbstractMethod
from ..._problem.data import AbstractData
from ..._problem.model import AbstractModel
from ..._problem.validation import validate
from ..._runtime.backend import Backend
from ..filter import DEFAULT, check_arguments, filter
from ..smooth import smooth
from .referee import estimates
from .result import Verification, Verified
from .verdict import judge


@checks_arguments
def verify(
    model: AbstractModel,
    data: AbstractData,
    method: AbstractMethod = DEFAULT,
    *,
    key: Array,
    particles: int | None = None,
    solver: diffrax.AbstractSolver | None = None,
    substeps: int | None = None,
    rtol: float | None = None,
    progress: bool = False,
    devices: Sequence[jax.Device] | None = None,
    backend: Backend = "auto",
) -> Verification:
    """Compare a method with particles, which share none of its approximations.

    For each series it tries particles that are guided by all the data, and the bootstrap filter,
    and halves their time steps until the bias is below the standard error.

    Args:
        model, data, method: as for `cx.filter`.
        key: a JAX random key.
        particles: how many are in each of several runs. By default 1,024, or more if need be.
        solver, substeps, rtol, devices, backend: for the method, as for `cx.filter`.
        progress: whether a batch shows a progress bar.

    Returns:
        For each series, the particles' `log_likelihood` and its `std_error`, the method's
        `difference` from it, and a `verdict`. It is "differs" where the log-likelihoods are over
        1 apart, or the smoothed means over 0.5 sd at some row, beyond the particles' own error.
        Otherwise it is "inconclusive" if `std_error` is above 0.5 or the difference above 1, and
        else "agrees". The result prints as a short report.
    """
    check_arguments(model, data, method)
    validate(model, data, "particles, which `verify` compares with")
    if not is_eager((model, data, method, key)):
        raise ValueError(
            "`verify` chooses its particles as it goes, so it cannot run under `jit`, `vmap` or "
            "`grad`. Call it outside them, with all the series as one batch."
        )
    referee = estimates(itself, model, data, key, particles, moments=True)
    options = {"solver": solver, "substeps": substeps, "rtol": rtol}
    totals, means = _by_method(model, data, method, devices=devices, backend=backend, **options)
    ts, series = np.broadcast_to(data.ts, means.shape[:2]), []
    for k, estimate in enumerate(tqdm(referee, total=len(totals), disable=not progress)):
        judgement = judge(estimate, totals[k], means[k])
        compared = int(np.isfinite(means[k]).all(1).sum())
        estimate = estimate._replace(guide=None, paths=None)  # They are large, and done with.
        series.append(Verified(estimate, judgement, float(ts[k, judgement.distance.row]), compared))
    return Verification(method.label(), tuple(series), _names(data), means.shape[1:])


def itself(model: AbstractModel) -> AbstractModel:
    """Builds a model that has no parameters."""
    return model


def _by_method(
    model: AbstractModel, data: AbstractData, method: AbstractMethod, **options: Any
) -> tuple[np.ndarray, np.ndarray]:
    """Each series' log-likelihood and smoothed means, with NaN for what the method cannot give.

    Where it has no smoother or that fails, the filter still gives the last row.
    """
    shape = data.paths or 1, data.rows, model.states
    totals, means = np.full(shape[0], np.nan), np.full(shape, np.nan)
    if method.capabilities.smoothing:
        post = smooth(model, data, method, throw=False, **options)
        totals[:], means[:] = post.log_likelihood, post.mean
    if (missing := np.isnan(totals)).any():
        post = filter(model, data, method, save="final", throw=False, **options)
        totals[missing] = np.reshape(post.log_likelihood, -1)[missing]
        means[missing, -1] = np.reshape(post.mean, (shape[0], -1))[missing]
    return totals, means


def _names(data: AbstractData) -> Any:
    """Each series' name; None for a single series."""
    if data.paths is None:
        return None
    from ..._problem.labels.labels import Labels  # It loads pandas, which is slow.

    return (data.labels.value or Labels.numbered(data.ts, data.paths)).series
