"""What `cx.filter` and `cx.smooth` return."""

from collections.abc import Sequence
from typing import TYPE_CHECKING, Any

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array

from .._common.arrays import is_traced, outline, whole_number
from .._common.signatures import Values, checks_arguments
from .._common.untraced import Transient, Untraced
from .._math.coordinates import AbstractCoordinates, Log
from .._math.distributions.base import AbstractDistribution
from .._math.distributions.marginals import marginal_quantiles
from .._methods.protocol import AbstractMethod, Request
from .._problem.data import AbstractData, on_clock
from .driver.launch import Total
from .driver.result import Result
from .driver.rows import Row
from .driver.state import State

if TYPE_CHECKING:
    import pandas


class NotComputed(ValueError, AttributeError):
    """The call's settings dropped this part of the result."""


def kept(coordinates: AbstractCoordinates | None) -> Any:
    """As a result holds them. The user's own functions do not outlast `jit` or a copy."""
    return coordinates if isinstance(coordinates, Log | None) else Transient(coordinates)


class Posterior(eqx.Module):
    """One row per saved time, in the user's coordinates, with the path axis first in a batch.

    Attributes:
        ts: the saved times.
        result: per path, success or what failed and when.
        guarded: per path, how many intervals and updates the guard changed. For `Particles`, how
            many intervals dropped particles that were not finite.
        backend, backend_reason: whether "kernel" or "xla" ran, and why.
    """

    ts: Any
    result: Result
    guarded: Array
    backend: str = eqx.field(static=True)
    backend_reason: str = eqx.field(static=True)
    _rows: Row
    _total: Total
    _cornered: Array | None
    _state: State | None
    _method: AbstractMethod
    _request: Request = eqx.field(static=True)
    _labels: Untraced
    _coordinates: Any = None

    @property
    def mean(self) -> Array:
        return self._rows.summary.cumulants[0]

    @property
    def cov(self) -> Array:
        return self.cumulant(2)

    @checks_arguments
    def cumulant(self, j: int) -> Array:
        """The cumulant tensor of rank `j`. A series of order n has none but zeros above n + 1."""
        cumulants = self._rows.summary.cumulants
        if whole_number(j, "j") <= len(cumulants):
            return cumulants[j - 1]
        return self._kept(None, f"The cumulant of rank {j}", f"`cumulants={j}` or more")

    @property
    def log_likelihood(self) -> Array:
        """The log marginal likelihood of all the values so far, one per path."""
        return self._kept(self._total.log_likelihood, "`log_likelihood`", "`log_likelihood=True`")

    @property
    def log_likelihood_error(self) -> Array:
        """Its distance from the neighbouring order's, one per path: a guide to its error."""
        setting = "an expansion, `log_likelihood=True`, and `cumulants=2` or more"
        error = self._kept(self._total.error, "`log_likelihood_error`", setting)
        return jnp.where(jnp.isnan(error) & self.result.ok, jnp.inf, jnp.abs(error))

    @property
    def terms(self) -> Array:
        """Each order's share of the mean, (..., rows, order, d). They sum to `mean`."""
        setting = "`SmallNoise` or `Balanced`, and `cumulants=2` or more"
        return self._kept(self._rows.summary.terms, "`terms`", setting)

    @property
    def error_estimate(self) -> Array:
        """The distance of `mean` from the neighbouring order's: a guide to its error."""
        setting = "an expansion, and `cumulants=2` or more"
        return self._kept(self._rows.summary.error_estimate, "`error_estimate`", setting)

    @property
    def flagged(self) -> Array:
        """For each row, whether the built-in checks doubt it. A row that failed is flagged."""
        setting = "an expansion, and `cumulants=2` or more"
        flagged = self._kept(self._rows.errors, "`flagged`", setting).flagged
        return flagged if self._cornered is None else flagged | self._cornered[..., None]

    @property
    def residuals(self) -> Array:
        """Standardised innovations (one-step prediction errors), NaN where nothing was seen."""
        return self._kept(self._rows.extra, "`residuals`", "`cumulants=2` or more")

    @property
    def observation_mean(self) -> Array:
        """The values' mean: one step ahead in a filter, and given all the data in a smoother."""
        return self._observed("`observation_mean`")[0]

    @property
    def observation_cov(self) -> Array:
        """The covariance that goes with it, which includes the noise."""
        return self._observed("`observation_cov`")[1]

    @checks_arguments
    def quantile(self, q: Values) -> Array:
        """Each state's quantiles, with q's axes before those of `mean`.

        They are the distribution's own after `cumulants="all"`. Otherwise they are those of a
        Gaussian in the working coordinates, with the same mean and variance.
        """
        return marginal_quantiles(q, self.mean, self.cov, *self._shape())

    def _shape(self) -> tuple[Any, Any]:
        """The coordinates and the rows' distributions, as far as they are known."""
        held = self._coordinates
        return held.value if isinstance(held, Transient) else held, self._rows.summary.distribution

    def _observed(self, name: str) -> tuple[Array, Array]:
        if self._rows.observed is None:
            raise NotComputed(f"{name} was not computed. Pass `fitted=True`.")
        return self._rows.observed

    @property
    def state(self) -> State:
        """Pass it as `start=` to go on from the last time."""
        if self._state is None:
            raise NotComputed("`cx.smooth` keeps no `state` to go on from. Call `cx.filter`.")
        return self._state

    @checks_arguments
    def distribution(self, index: int | tuple[int, ...]) -> AbstractDistribution:
        """The distribution at one saved row: `index` is the row, or (path, row) in a batch."""
        whole = self._kept(self._rows.summary.distribution, "`distribution`", '`cumulants="all"`')
        index, shape = index if isinstance(index, tuple) else (index,), self.mean.shape[:-1]
        if len(index) != len(shape) or any(np.ndim(place) for place in index):
            form = "(path, row)" if len(shape) == 2 else "a row"
            raise ValueError(f"`distribution` takes {form} as its index here, not {index}.")
        for place, size in zip(index, shape, strict=True):
            if not is_traced(place) and not -size <= place < size:
                raise IndexError(f"Index {index} lies outside the result's shape {shape}.")
        return jax.tree.map(lambda leaf: leaf[index] if eqx.is_array(leaf) else leaf, whole)

    @checks_arguments
    def to_frame(
        self,
        names: Sequence[str] | None = None,
        *,
        data: AbstractData | None = None,
        quantiles: Values = (),
    ) -> "pandas.DataFrame":
        """Each state's mean and standard deviation, as the columns NAME and NAME_sd.

        The index is the time, as dates where the data had dates, and before it the series in a
        batch. Rows that only pad a batch are left out. With `fitted=True` each sensor has the
        columns COLUMN_fitted and COLUMN_fitted_sd.

        Args:
            names: of the states. By default they are x1, x2, ...
            data: the data that were filtered. A result that has passed through `jit` or `vmap`
                needs them for its dates and its series' names.
            quantiles: probabilities. Each adds a column for each state, such as NAME_q0.05.
        """
        from .._problem.labels.frame import Columns, to_frame

        clock = self._labels.value and self._labels.value.clock
        labels = self._labels if data is None else on_clock(data, clock).labels
        states = Columns(self.mean, getattr(self, "cov", None)).with_quantiles(
            quantiles, self.quantile
        )
        sensors = self._rows.observed and Columns(*self._rows.observed)
        return to_frame(labels.value, self.ts, names, states, sensors, "fitted")

    def __repr__(self) -> str:
        names = ["ts", "mean", "cov", "log_likelihood", "log_likelihood_error", "terms"]
        names += ["error_estimate", "flagged", "residuals", "observation_mean", "guarded", "result"]
        return outline(self, {name: getattr(self, name) for name in names if hasattr(self, name)})

    def _kept(self, value: Any, name: str, setting: str) -> Any:
        if value is None:
            caller = "`cx.filter`, not `cx.smooth`," if self._state is None else "`cx.filter`"
            raise NotComputed(f"{name} was not computed. Call {caller} with {setting}.")
        return value
