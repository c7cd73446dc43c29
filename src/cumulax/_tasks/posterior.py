"""What `cx.filter` and `cx.smooth` return."""

from collections.abc import Sequence
from typing import TYPE_CHECKING, Any

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array

from .._common.arrays import is_traced, outline, whole_number
from .._common.signatures import checks_arguments
from .._common.untraced import Untraced
from .._math.distributions.base import AbstractDistribution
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
        self, names: Sequence[str] | None = None, *, data: AbstractData | None = None
    ) -> "pandas.DataFrame":
        """Each state's mean and standard deviation, as the columns NAME and NAME_sd.

        The index is the time, as dates where the data had dates, and before it the series in a
        batch. Rows that only pad a batch are left out.

        Args:
            names: of the states. By default they are x1, x2, ...
            data: the data that were filtered. A result that has passed through `jit` or `vmap`
                needs them for its dates and its series' names.
        """
        from .._problem.labels.frame import to_frame

        clock = self._labels.value and self._labels.value.clock
        labels = self._labels if data is None else on_clock(data, clock).labels
        return to_frame(labels.value, self.ts, names, (self.mean, getattr(self, "cov", None)))

    def __repr__(self) -> str:
        names = ["ts", "mean", "cov", "log_likelihood", "log_likelihood_error", "terms"]
        names += ["error_estimate", "flagged", "residuals", "guarded", "result"]
        return outline(self, {name: getattr(self, name) for name in names if hasattr(self, name)})

    def _kept(self, value: Any, name: str, setting: str) -> Any:
        if value is None:
            caller = "`cx.filter`, not `cx.smooth`," if self._state is None else "`cx.filter`"
            raise NotComputed(f"{name} was not computed. Call {caller} with {setting}.")
        return value
