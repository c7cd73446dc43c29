"""The paper's augmented SDE, d(templates) = a dt + b ∘ dY, for Diffrax.

Along a path of Y the engine's vector field is a + b·Y′. So a is that field at a slope of 0, and b
is its derivative in the slope. The log-likelihood is quadratic in the slope, and is left out.
"""

from collections.abc import Callable, Mapping
from typing import Any, TypeAlias

import diffrax
import equinox as eqx
import jax
import jax.numpy as jnp
from jaxtyping import Array, ArrayLike, Float

from ..._common.arrays import floats
from ..._common.signatures import checks_arguments
from ..._math.closure.vertices import Degrees
from ..._math.tensors.templates import Templates
from ..._methods.expansion.field import Point, vector_field
from ..._methods.expansion.methods import AbstractExpansion, Balanced, SmallNoise
from ..._methods.expansion.transform import user_cumulants
from ..._problem.interval import Interval, Moment
from ..._problem.lowering import lower, prior_of, start_of
from ..._problem.model import Model
from ..._problem.noise.sensors import is_gaussian
from ..._problem.problem import with_inputs
from ..._problem.validation import require

# Known inputs by name: each a number, a function of t, or a Diffrax path.
KnownInputs: TypeAlias = Mapping[str, ArrayLike | Callable | diffrax.AbstractPath] | None


class AugmentedSDE(eqx.Module):
    """What `cx.augmented` returns. `args` holds the model's known inputs, if it has any.

    Attributes:
        y0: the `cx.Templates` of the prior.
    """

    y0: Templates
    _model: Model

    @checks_arguments
    def drift(self, t: ArrayLike, y: Templates, args: KnownInputs = None) -> Templates:
        """a, shaped like `y`."""
        field, still = self._by_slope(t, y, args)
        return field(still)

    @checks_arguments
    def diffusion(self, t: ArrayLike, y: Templates, args: KnownInputs = None) -> Templates:
        """b, shaped like `y` with a last axis for the sensors."""
        field, still = self._by_slope(t, y, args)
        return jax.jacfwd(field)(still)

    @checks_arguments
    def terms(self, Y: diffrax.AbstractPath) -> diffrax.MultiTerm:
        """a dt + b ∘ dY, for `diffrax.diffeqsolve`.

        Args:
            Y: the observations' path, such as `diffrax.LinearInterpolation(ts, Y)`. Where it is
                rough, use a solver that converges in Stratonovich's sense, such as `Heun`.
        """
        if not isinstance(Y, diffrax.AbstractPath):
            raise ValueError(
                f"`Y` is a {type(Y).__name__}. Give a Diffrax path of the running sum of the "
                "increments, such as `diffrax.LinearInterpolation(ts, Y)`."
            )
        return diffrax.MultiTerm(diffrax.ODETerm(self.drift), _Observations(self, Y))

    @checks_arguments
    def mean(self, y: Templates) -> Float[Array, "... d"]:
        """The posterior mean in the user's coordinates. `y` may have leading axes."""
        return self._cumulant(y, 1)

    @checks_arguments
    def cov(self, y: Templates) -> Float[Array, "... d d"]:
        """The posterior covariance in the user's coordinates. `y` may have leading axes."""
        return self._cumulant(y, 2)

    def _cumulant(self, y: Any, rank: int) -> Array:
        def one(point: Templates) -> Array:
            return user_cumulants(self._model.coordinates, point, point.system.order, rank)[-1]

        self._check(y)
        each: Callable = one
        for _ in y.reference.shape[:-1]:
            each = jax.vmap(each)
        return each(y)

    def _by_slope(self, t: Any, y: Any, args: Any) -> tuple[Callable, Array]:
        """The templates' rate as a function of Y′, and a Y′ of 0."""
        self._check(y)
        if y.reference.ndim != 1:
            raise ValueError(
                f"`y` has the leading axes {y.reference.shape[:-1]}. Give one point, or use "
                "`jax.vmap`."
            )
        t, zero = jnp.asarray(t, float), jnp.zeros(())
        moment = Moment(t, _inputs_at(t, args))
        problem = lower(self._model, moment, "increments")
        seen = jnp.ones(problem.sensors, bool)

        def field(slope: Array) -> Templates:
            unit = Interval(moment, moment._replace(t=t + 1), zero + 1, slope, seen, "previous")
            return vector_field(problem, unit, y.system)(zero, Point.of(y)).whole(y)

        return field, jnp.zeros(seen.shape)

    def _check(self, y: Any) -> None:
        if not isinstance(y, Templates) or y.system != self.y0.system:
            raise ValueError(
                "`y` must be the `cx.Templates` of this SDE: `sde.y0`, or the `ys` of a solution "
                "that started there."
            )


class _Observations(diffrax.AbstractTerm):
    """b ∘ dY. Diffrax's `ControlTerm` wants a control with the state's structure."""

    sde: AugmentedSDE
    path: diffrax.AbstractPath

    def vf(self, t: Any, y: Any, args: Any) -> Any:
        return self.sde.diffusion(t, y, args)

    def contr(self, t0: Any, t1: Any, **options: Any) -> Any:
        return self.path.evaluate(t0, t1, **options)

    def prod(self, vf: Any, control: Any) -> Any:
        step, sensors = jnp.atleast_1d(control), vf.reference.shape[-1]
        if step.shape != (sensors,):
            raise ValueError(
                f"`Y` has values of shape {step.shape}, but `observation` returns {sensors}. Give "
                "one column per sensor, and use `jax.vmap` for a batch."
            )
        return jax.tree.map(lambda b: b @ step, vf)


@checks_arguments
def augmented(
    model: Model, method: SmallNoise | Balanced, *, inputs: Mapping[str, ArrayLike] | None = None
) -> AugmentedSDE:
    """The filter as one closed SDE, d(templates) = a dt + b ∘ dY in Stratonovich's sense.

    Solve it with `diffrax.diffeqsolve(sde.terms(Y), solver, t0, t1, dt0, sde.y0)`, or build a
    larger system from `sde.drift` and `sde.diffusion`. None of `cx.filter`'s checks run.

    Args:
        model: observed as dY = h(X) dt + σ dW. Its prior holds where the solver starts.
        method: `cx.SmallNoise(order)` or `cx.Balanced(order)`.
        inputs: the known inputs at the start, if `x0` or `x0_cov` reads them.

    Returns:
        An object with `y0`, `terms(Y)`, `drift`, `diffusion`, `mean(y)` and `cov(y)`.
    """
    require("model", model, Model, "`cx.Model(...)`")
    if not is_gaussian(model.noise) or model.jump is not None:
        raise ValueError(
            "The augmented SDE has no noise laws and no `jump`. Give a model with neither, or use "
            "`cx.filter`."
        )
    if not isinstance(method, SmallNoise | Balanced):
        reason = ", whose guard is not linear in dY" * isinstance(method, AbstractExpansion)
        name = method if isinstance(method, type) else type(method)
        raise ValueError(
            "`method` must be `cx.SmallNoise(order)` or `cx.Balanced(order)`, not "
            f"{'the class ' * (name is method)}`{name.__name__}`{reason}."
        )
    x0, x0_cov = start_of(model, with_inputs(model.args, _inputs_at(jnp.zeros(()), inputs)))
    model, order = eqx.tree_at(lambda m: (m.x0, m.x0_cov), model, (x0, x0_cov)), method.order
    # Only the inverse transform from other coordinates needs more than the covariance.
    ranks = 2 if model.coordinates is None else order + 1
    # The inputs come later, so the model cannot be asked which of its derivatives vanish.
    every = Degrees(*[order + 1] * 3)
    system = method.system(order, every, ranks)
    return AugmentedSDE(Templates.gaussian(system, *prior_of(model, x0, x0_cov)), model)


def _inputs_at(t: Array, args: Any) -> dict[str, Array]:
    if not isinstance(args, Mapping | None):
        raise ValueError(
            f"`args` is a {type(args).__name__}. Give the model's known inputs as a dict, such as "
            "`{'dose': 1.0}`, or None."
        )
    inputs = {}
    for name, given in (args or {}).items():
        given = given.evaluate if isinstance(given, diffrax.AbstractPath) else given
        inputs[name] = floats(given(t) if callable(given) else given, f"args[{name!r}]")
    return inputs
