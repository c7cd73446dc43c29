"""Checks of the model against the data, which apply to every method."""

from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array

from ..._common.compile import jit
from ..._common.errors import Cause, Finding, Remedy
from ..._math.linalg import matmul, whitener
from ..._methods.diagnostics import FinishedRun, reduced
from ..._problem.data import AbstractData
from ..._problem.interval import Interval, Moment
from ..._problem.lowering import lower
from ..._problem.model import AbstractModel

# A right model gives no residual of this size, nor this root mean square over many rows.
OUTLIER, _SCATTER = 10.0, 2.0
# The information that an increment may hide, on average and in any one interval. At the first,
# an interval is about half of the time in which the filter forgets.
_HIDDEN, _HIDDEN_ONCE = 0.05, 1.0
# So many intervals are looked at, on at most so many paths, whatever the size of the data.
_PROBES, _PROBED_PATHS = 256, 16


def large_residuals(run: FinishedRun) -> list[Finding]:
    """Flag one huge standardised innovation, or many that are too large."""
    if run.residuals is None:
        return []
    peak, excess = reduced(_scatter, run.residuals)
    flagged = run.ok & ((peak > OUTLIER**2) | (excess > OUTLIER**2))
    if not flagged.any():
        return []
    sizes = np.abs(run.first(flagged, run.residuals)).astype(float)
    seen = ~np.isnan(sizes)
    sizes = np.where(seen, sizes, 0.0)
    far = sizes > OUTLIER
    if far.any() and np.median(sizes[seen]) < _SCATTER or far.sum() == seen.sum() == 1:
        # A wild value also spoils the predictions after it, so the first is the one to blame.
        row = int(far.any(-1).argmax())
        detail = f"it is {sizes[row].max():,.0f} standard deviations from its prediction"
        words = Cause.OUTLIER, "A value does not fit the model", detail
        remedies = Remedy.MARK_MISSING, Remedy.UNWRAP, Remedy.MORE_NOISE
    else:
        row = int(far.any(-1).argmax() if far.any() else sizes.max(-1).argmax())
        detail = (
            f"the residual there is {sizes[row].max():,.1f} standard deviations, and their root "
            f"mean square is {np.sqrt(np.mean(sizes[seen] ** 2)):,.1f} where it should be 1. The "
            "model is wrong, or the filter has lost the signal"
        )
        words = Cause.LARGE_RESIDUALS, "The data do not fit the model", detail
        remedies = Remedy.FIT_NOISE, Remedy.MARK_MISSING, Remedy.PARTICLES
    sensor = int(sizes[row].argmax()) if sizes.shape[-1] > 1 else None
    return [run.finding(flagged, *words, *remedies, saved=row, sensor=sensor)]


def _scatter(residuals: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Per path: the largest square, and the worst sensor's sum of squares beyond what is due."""
    excess = residuals * residuals
    excess -= _SCATTER**2
    excess[np.isnan(excess)] = 0.0
    return excess.max((1, 2)) + _SCATTER**2, excess.sum(-1).max(-1)


def coarse_increments(model: AbstractModel, data: AbstractData, run: FinishedRun) -> list[Finding]:
    """Whether h(X) changes within an interval by enough for the sensor to have told.

    The filter takes Y as straight between its points, and so concludes that h(X) stood still.
    """
    if data.kind != "increments" or run.cov is None or run.rows is None:
        return []
    sound = np.flatnonzero(run.ok)
    saved = np.flatnonzero(np.asarray(run.rows))
    if not sound.size or not saved.size:
        return []

    def of_paths(array: Any, ndim: int) -> np.ndarray:
        array = np.asarray(array)
        return np.broadcast_to(array, (run.ok.size, *array.shape[array.ndim - ndim :]))

    ts, values, rows = of_paths(data.ts, 1), of_paths(data.values, 2), np.asarray(run.rows)
    paths = _spread(sound, _PROBED_PATHS)
    longest, usual = [], []
    for path in np.unique(paths):
        seen = saved[~np.isnan(values[path, rows[saved] - 1]).all(-1)]
        if seen.size:
            longest.append((path, seen[np.argmax(np.diff(ts[path])[rows[seen] - 1])]))
            count = (_PROBES // _PROBED_PATHS - 1) * np.sum(paths == path)
            usual += [(path, index) for index in _spread(seen, count)]
    if not usual:
        return []
    path, index = np.resize(usual + longest, (_PROBES, 2)).T
    row = rows[index]
    before, after = (
        jax.tree.map(lambda column, at=at: of_paths(column, 1)[path, at], data.inputs)
        for at in (row - 1, row)
    )
    start, end, value = ts[path, row - 1], ts[path, row], values[path, row - 1]
    moments = of_paths(run.mean, 2)[path, index], of_paths(run.cov, 3)[path, index]
    spans = (
        Moment(start, before),
        Moment(end, after),
        end - start,
        value,
        ~np.isnan(value),
        data.hold,
    )
    hidden = np.nan_to_num(_hidden(model, spans, *moments))
    if hidden[: len(usual)].mean() <= _HIDDEN and hidden.max() <= _HIDDEN_ONCE:
        return []
    worst = hidden.argmax()
    detail = (
        f"in the interval of {end[worst] - start[worst]:.3g} that ends there, h(X) moves by more "
        "than the filter can ignore. It takes Y as straight in between, so its variances, its "
        "likelihood and any fit are biased"
    )
    return [
        Finding(
            Cause.COARSE_INCREMENTS,
            "The intervals are too long for increments",
            detail,
            (Remedy.SAMPLE_INTEGRAL,),
            path=int(path[worst]) if run.ok.ndim else None,
            row=int(row[worst]),
            time=float(end[worst]),
        )
    ]


def guarded_totals(data: AbstractData, run: FinishedRun) -> list[Finding]:
    """Flag totals that are far from Gaussian. All orders err alike, so only the guard shows it."""
    if data.kind != "totals" or run.cov is None:
        return []
    steps, rows = np.asarray(run.guarded), np.isfinite(data.values).any(-1).sum(-1)
    if not (flagged := run.ok & (2 * steps > rows)).any():
        return []
    detail = (
        f"the guard changed {run.first(flagged, steps):,} steps on "
        f"{run.first(flagged, rows):,} totals, as it does when h spreads widely within an "
        "interval"
    )
    headline = "The likelihood is in doubt"
    return [run.finding(flagged, Cause.WIDE_TOTALS, headline, detail, Remedy.PARTICLES)]


def _spread(indices: np.ndarray, count: Any) -> np.ndarray:
    return indices[((np.arange(count) + 0.5) * len(indices) / count).astype(int)]


@jit
def _hidden(model: AbstractModel, spans: tuple, means: Any, covs: Any) -> Array:
    """The mean of ∫|h − h̄|² dt over each interval, in units of the sensors' noise."""

    def one(span: tuple, mean: Array, cov: Array) -> Array:
        interval = Interval(*span)
        problem, length = lower(model, interval.start, "increments"), interval.length
        now, (block,) = problem.during(interval, length).plain(), problem.increments
        whiten = whitener(block.measurement(now, interval).cov)[0]

        def sensor(elapsed: Array, x: Array) -> Array:
            then = problem.during(interval, elapsed).plain()
            return matmul(whiten, block.measurement(then, interval).h(x))

        trend, slope = jax.jacfwd(sensor, (0, 1))(length, mean)
        trend += matmul(slope, now.drift(mean))
        # Noise that is forgotten within the interval moves h no further than its own spread.
        wander = jnp.minimum(
            length / 6 * (matmul(slope, now.diffusion(mean)) ** 2).sum(),
            (matmul(slope, cov) * slope).sum(),
        )
        return length * (wander + length**2 / 12 * (trend**2).sum())

    return eqx.filter_vmap(one)(spans, means, covs)
