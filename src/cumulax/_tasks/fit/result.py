"""What `cx.fit` returns."""

import os
from collections.abc import Callable
from typing import TYPE_CHECKING, Any, NamedTuple

import equinox as eqx
import jax
import numpy as np
from jaxtyping import Array

from ..._common.arrays import whole_number
from ..._common.errors import Finding
from ..._common.signatures import checks_arguments
from ..._common.text.spelling import suggest
from ..._common.untraced import Untraced
from ..._problem.model import AbstractModel
from ..paths import Paths
from ..posterior import Posterior
from ..verify.api import verify
from ..verify.result import Verification
from .effects import correlation_name, sd_name
from .individual import replicated, states
from .objective import Objective
from .parameters import Layout
from .profile import Profile, at_estimates
from .stored import Individuals, Stored, StoredEffects, write
from .summary import Summary, figures, listed

if TYPE_CHECKING:
    import pandas

# A longer table would not fit on a screen, so only its first rows are shown.
_MOST_ROWS = 40
# Beyond this correlation, fixing one parameter would more than halve the other's standard error.
_STRONG = 0.9


class Origin(NamedTuple):
    """What a `Fit` was made from.

    Attributes:
        record: the fit as its file holds it.
        objective: builds the likelihood, which a profile and `verify` need.
        notes: as in the record, but with each `Finding` kept for the command line to reword.
    """

    record: Stored
    objective: Callable[[], Objective]
    notes: tuple[str | Finding, ...] = ()

    def __reduce__(self) -> tuple[Any, ...]:
        """The likelihood holds the user's functions and devices, which may not pickle."""
        return Origin, (self.record, _lost, self.notes)


def _lost() -> Objective:
    raise ValueError(
        "A fit that was pickled or copied has lost its likelihood. Save it, and call `cx.load_fit` "
        "with `make_model=` and `data=`."
    )


class Fit(eqx.Module):
    """A maximum-likelihood fit.

    Attributes:
        params: the estimates, in the structure of the starting values.
        std_errors: likewise. NaN where there is none, for a reason that `notes` gives, and None
            for a leaf that is not fitted.
        model: `make_model(params)`. None for a fit that was loaded without `make_model`.
        converged: whether the estimates are within a tenth of a standard error of a maximum.
        reliable: false where the filter's approximation may have moved an estimate by over half a
            standard error. The first note then says why. None for a fit from before release 0.3.
        names: one for each fitted number, in the order of `correlation`.
        correlation: of the estimates. None where the Hessian was not taken.
        history: the log-likelihood, with any log-prior, at the start and after each step. With
            minibatches, it is scaled up from each step's batch.
        on_bound, unidentified: the names that sit on a bound, or that the data do not determine.
        notes: what there is to beware of, in sentences.
    """

    params: Any
    std_errors: Any
    log_likelihood: float
    # With `Any` for None, a type checker lets `fit.model` go where a model is wanted.
    model: AbstractModel | Any
    correlation: Any
    history: Any
    converged: bool = eqx.field(static=True)
    reliable: bool | None = eqx.field(static=True)
    interrupted: bool = eqx.field(static=True)
    evaluations: int = eqx.field(static=True)
    names: tuple[str, ...] = eqx.field(static=True)
    on_bound: tuple[str, ...] = eqx.field(static=True)
    unidentified: tuple[str, ...] = eqx.field(static=True)
    notes: tuple[str, ...] = eqx.field(static=True)
    _origin: Untraced

    @classmethod
    def of(cls, origin: Origin, layout: Layout, model: AbstractModel | None) -> "Fit":
        record = origin.record
        entries = record.parameters
        x, errors = np.array([(each.estimate, each.std_error) for each in entries.values()]).T
        return cls(
            params=layout.plain(x, fill=True),
            std_errors=layout.plain(errors, fill=False),
            log_likelihood=record.log_likelihood,
            model=model,
            correlation=record.correlation,
            history=record.history,
            converged=record.converged,
            reliable=record.reliable,
            interrupted=record.interrupted,
            evaluations=record.evaluations,
            names=tuple(entries),
            on_bound=tuple(name for name, each in entries.items() if each.on_bound),
            unidentified=tuple(name for name, each in entries.items() if not each.identified),
            notes=record.notes,
            _origin=Untraced(origin),
        )

    @checks_arguments
    def save(self, path: str | os.PathLike[str]) -> None:
        """Write the JSON of `cumulax fit`, which `cx.load_fit` reads."""
        write(path, origin_of(self).record)

    @checks_arguments
    def profile(self, name: str) -> Profile:
        """The profile likelihood of one of `names`.

        Its intervals are valid where a standard error is not: on a bound, or where the likelihood
        is skewed. It takes about 20 fits of the other parameters, each from a good start.
        """
        if name not in self.names:
            raise ValueError(f"{name!r} was not fitted. {suggest(str(name), self.names)}")
        if not self.converged:
            raise ValueError(
                "A profile starts from a maximum, but this fit did not converge. Fit again from "
                "its estimates first."
            )
        record, make_objective, _ = origin_of(self)
        objective = make_objective()
        if record.log_prior is not None and objective.problem.log_prior is None:
            raise ValueError("This fit had a prior. Load it with `log_prior=`.")
        top = at_estimates(objective, record.x, record.log_likelihood + (record.log_prior or 0.0))
        error = record.parameters[name].std_error
        return Profile(objective, name, self.names.index(name), top, error)

    @checks_arguments
    def verify(self, key: Array, particles: int | None = None) -> Verification:
        """`cx.verify` at the estimates, with the fit's own data, method and steps."""
        record, make_objective, _ = origin_of(self)
        if record.effects is not None:
            raise ValueError(
                "With random effects each series has a model of its own. Call `cx.verify` on one "
                "series, with the model at its row of `fit.individual`."
            )
        problem = make_objective().problem
        options = {"particles": particles, "devices": problem.devices, **problem.options}
        return verify(problem.model(record.x), problem.data, problem.method, key=key, **options)

    def filter(self) -> Posterior:
        """The filtered states of the fit's data, each series at its `individual` parameters."""
        return self._states(smoothed=False)

    def smooth(self) -> Posterior:
        """The smoothed states of the fit's data, each series at its `individual` parameters."""
        return self._states(smoothed=True)

    def _states(self, smoothed: bool) -> Posterior:
        record, make_objective, _ = origin_of(self)
        problem, xs = make_objective().problem, record.x
        if record.effects is not None:
            values = record.effects.individuals.values
            labels = problem.data.labels.value
            given = range(problem.data.paths or 1) if labels is None else labels.series
            if [*map(str, given)] != [*map(str, record.effects.individuals.series)]:
                raise ValueError("The data have other series than the fit. Give its own data.")
            xs = np.tile(xs, (len(values), 1))
            xs[:, [self.names.index(name) for name in record.effects.scales]] = values
        return states(problem, xs, smoothed)

    @checks_arguments
    def simulate(self, key: Array, count: int) -> Paths:
        """`count` replicates of the fit's data, each with new random effects and new noise.

        They have the data's times, inputs and missing values, and the form that
        `cx.sample_posterior` returns.
        """
        record, make_objective, _ = origin_of(self)
        return replicated(make_objective(), record.x, key, whole_number(count, "count"))

    @property
    def effect_sd(self) -> dict[str, float]:
        """Each random effect's standard deviation, on the unconstrained scale."""
        entries = origin_of(self).record.parameters
        return {name: float(entries[sd_name(name)].estimate) for name in self._effects.scales}

    @property
    def effect_sd_error(self) -> dict[str, float]:
        entries = origin_of(self).record.parameters
        return {name: float(entries[sd_name(name)].std_error) for name in self._effects.scales}

    @property
    def effect_correlation(self) -> "pandas.DataFrame":
        """The effects' correlation matrix, which is 0 where none was fitted."""
        import pandas

        names, entries = list(self._effects.scales), origin_of(self).record.parameters
        matrix = pandas.DataFrame(np.eye(len(names)), names, names)
        for a, b in self._effects.pairs:
            matrix.loc[a, b] = matrix.loc[b, a] = entries[correlation_name((a, b))].estimate
        return matrix

    @property
    def individual(self) -> "pandas.DataFrame":
        """Each series' parameters, at the mean of its effects given its data, with NAME_sd."""
        import pandas

        column, series, values, sds, _ = self._effects.individuals
        titles = [title for name in self._effects.scales for title in (name, f"{name}_sd")]
        table = np.stack([values, sds], -1).reshape(len(series), len(titles))
        return pandas.DataFrame(table, pandas.Index(series, name=column), titles)

    @property
    def shrinkage(self) -> dict[str, float]:
        """1 less the sd of the series' estimated effects over `effect_sd`."""
        effects = self._effects
        return dict(zip(effects.scales, effects.individuals.shrinkage.tolist(), strict=True))

    @property
    def _effects(self) -> StoredEffects:
        none = Individuals("path", [], np.zeros((0, 0)), np.zeros((0, 0)), np.zeros(0))
        return origin_of(self).record.effects or StoredEffects({}, (), 0, none)

    @property
    def aic(self) -> Any:
        """Akaike's criterion, counting every fitted number. Lower is better."""
        return 2 * len(self.names) - 2 * self.log_likelihood

    def summary(self) -> Summary:
        """The estimates and notes, to print or to show in a notebook."""
        outcome = "Converged" if self.converged else "Did not converge"
        steps = len(self.history) - 1
        title = "Interrupted" if self.interrupted else outcome
        # Files of the first release hold no history.
        title += f" after {steps} step{'' if steps == 1 else 's'}" if steps >= 0 else ""
        title += f"\nlog-likelihood {self.log_likelihood:.4f}, AIC {self.aic:.2f}"
        pairs = jax.tree.map(
            lambda error, value: (
                None if error is None else np.column_stack([np.ravel(value), np.ravel(error)])
            ),
            self.std_errors,
            self.params,
            is_leaf=lambda leaf: leaf is None,
        )
        table, remarks = np.concatenate(jax.tree.leaves(pairs)), {}
        if self._origin.value is not None and self._effects.scales:
            table = np.array([each[:2] for each in origin_of(self).record.parameters.values()])
            remarks = {sd_name(k): f"shrinkage {v:z.0%}" for k, v in self.shrinkage.items()}
        remarks |= dict.fromkeys(self.on_bound, "on a bound")
        remarks |= dict.fromkeys(self.unidentified, "not determined")
        rows = [("parameter", "estimate", "std. error", "")]
        shown = len(table) if len(table) <= _MOST_ROWS else 10
        for name, (value, error) in zip(self.names[:shown], table, strict=False):
            rows.append((name, *figures(value, error), remarks.get(name, "")))
        if shown < len(table):
            rows.append((f"and {len(table) - shown} more", "", "", ""))
        notes = self.notes + self._strong_correlations()
        if self.reliable is False and notes and not self.interrupted:
            title, notes = f"{notes[0]}\n{title}", notes[1:]
        return Summary(title, tuple(rows), notes)

    def _strong_correlations(self) -> tuple[str, ...]:
        if self.correlation is None:
            return ()
        matrix = np.asarray(self.correlation)
        pairs = [
            f"{self.names[i]} and {self.names[j]} ({matrix[i, j]:.3f})"
            for i, j in np.argwhere(np.triu(np.abs(matrix) > _STRONG, 1))
        ]
        return (f"Strongly correlated: {listed(pairs)}.",) if pairs else ()

    def __repr__(self) -> str:
        return repr(self.summary())

    def _repr_html_(self) -> str:
        return self.summary()._repr_html_()


def origin_of(fit: Fit) -> Origin:
    if fit._origin.value is None:
        raise ValueError(
            "This fit has passed through a JAX transformation or a tree map, which keeps only its "
            "numbers. Use the one that `cx.fit` or `cx.load_fit` returned."
        )
    return fit._origin.value
