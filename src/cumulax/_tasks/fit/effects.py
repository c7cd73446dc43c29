"""Random effects: which parameters differ among the series, and their law in the population.

The fitted vector holds the user's parameters, then each effect's sd, then the correlations.
"""

import dataclasses
import itertools
import math
from collections.abc import Sequence
from typing import Any, NamedTuple

import jax.numpy as jnp
import numpy as np

from ..._common.arrays import host_floats, is_traced
from ..._common.signatures import Values, checks_arguments
from ..._common.text.spelling import suggest
from .parameters import Bounded
from .space import Space

# Each effect keeps this share of its scale as an sd, or more in float32. So the nodes stay apart
# where the fitted sd goes to 0.
_LEAST = 3e-4


@checks_arguments
def random_effect(start: Values | Bounded, sd: Values) -> Bounded:
    """A parameter of `cx.fit` of which each series has its own value.

    Args:
        start: the first guess at the typical value: a number, an array, `cx.positive` or
            `cx.bounded`. The series' values are Gaussian round it on the unconstrained scale: as
            they are, in logarithms, or in logits.
        sd: the first guess at their standard deviation on that scale.
    """
    leaf = start if isinstance(start, Bounded) else Bounded(start, -math.inf, math.inf)
    if leaf.sd is not None:
        raise ValueError("`start` is a random effect already. Give one `sd` for it.")
    spread, shape = host_floats(sd, "sd"), host_floats(leaf.value, "start").shape
    if spread.shape not in ((), shape):
        raise ValueError(f"`sd` has shape {spread.shape}. Give one number, or the shape {shape}.")
    if not is_traced(spread) and not (np.isfinite(spread) & (spread > 0)).all():
        raise ValueError(f"`sd` is {spread}. Start it above 0; the estimate may still end there.")
    return dataclasses.replace(leaf, sd=spread)


class Law(NamedTuple):
    """A Gaussian law of the effects, or one for each series."""

    mean: np.ndarray
    cov: np.ndarray


def sd_name(name: str) -> str:
    return f"sd({name})"


def correlation_name(pair: Sequence[str]) -> str:
    return f"corr({', '.join(pair)})"


@dataclasses.dataclass(frozen=True)
class Effects:
    """The parameters that have random effects.

    Attributes:
        scales: by name, a typical sd: 1 for a logarithm or a logit, and otherwise the first guess.
        pairs: those whose correlation is fitted.
        parameters: the names of all the user's parameters.
    """

    scales: dict[str, float]
    pairs: tuple[tuple[str, ...], ...]
    parameters: tuple[str, ...]

    @classmethod
    def of(cls, names: tuple[str, ...], space: Space, sds: np.ndarray, groups: Any) -> "Effects":
        """`sds` is 0 where there is no effect. All pairs within each of the `groups` are fitted."""
        rows = zip(names, space.limited, sds, strict=True)
        scales = {name: 1.0 if limited else float(sd) for name, limited, sd in rows if sd}
        if not all(
            isinstance(each, list | tuple) and len({*each}) == len(each) > 1 for each in groups
        ):
            raise ValueError(
                f"`correlated` is {groups!r}. Give groups of two or more different names, as in "
                '`[("cl", "v")]`.'
            )
        for name in itertools.chain(*groups):
            if name not in scales:
                raise ValueError(
                    f"`correlated` names {name!r}, which has no random effect. "
                    + (suggest(str(name), scales) if scales else "Give it one.")
                )
        every = itertools.combinations(scales, 2)
        pairs = tuple(pair for pair in every if any({*pair} <= {*each} for each in groups))
        return cls(scales, pairs, names)

    @property
    def places(self) -> list[int]:
        return [self.parameters.index(name) for name in self.scales]

    @property
    def names(self) -> tuple[str, ...]:
        return *self.parameters, *map(sd_name, self.scales), *map(correlation_name, self.pairs)

    def extended(self, space: Space, sds: np.ndarray) -> Space:
        spreads = [(sd, 0.0, math.inf, sd) for sd in sds[self.places]]
        more = np.array(spreads + [(0.0, -1.0, 1.0, 1.0)] * len(self.pairs)).T
        return Space(*map(np.append, dataclasses.astuple(space), more))

    def correlation(self, x: np.ndarray) -> np.ndarray:
        matrix = np.zeros((len(self.scales),) * 2)
        matrix[self._entries] = x[len(self.parameters) + len(self.scales) :]
        return matrix + matrix.T + np.eye(len(matrix))

    def law(self, x: np.ndarray, space: Space) -> Law:
        least = max(_LEAST, float(jnp.finfo(jnp.result_type(float)).eps) ** (1 / 3))
        floor, sd = least * np.array([*self.scales.values()]), self._sd(x)
        cov = self.correlation(x) * np.outer(sd, sd) + np.diag(floor**2)
        return Law(space.unbounded(x)[self.places], cov)

    def gradient(self, x: np.ndarray, space: Space, posteriors: Law) -> np.ndarray:
        """The log-likelihood's slopes by the law's parameters, from Fisher's identity."""
        (mean, cov), sd = self.law(x, space), self._sd(x)
        precision, offsets = np.linalg.inv(cov), posteriors.mean - mean
        by_cov = precision @ ((posteriors.cov - cov).sum(0) + offsets.T @ offsets) @ precision
        typical = np.zeros(len(self.parameters))
        typical[self.places] = precision @ offsets.sum(0) / space.slopes(x)[0][self.places]
        by_pairs = (by_cov * np.outer(sd, sd))[self._entries]
        return np.r_[typical, by_cov * self.correlation(x) @ sd, by_pairs]

    def own(self, x: np.ndarray, space: Space, effects: np.ndarray) -> np.ndarray:
        """The user's parameters for each row of unconstrained `effects`."""
        xs = np.tile(x[: len(self.parameters)], (*effects.shape[:-1], 1))
        xs[..., self.places] = self.part(space).values(effects)
        return xs

    def part(self, space: Space) -> Space:
        return Space(*(column[self.places] for column in dataclasses.astuple(space)))

    def _sd(self, x: np.ndarray) -> np.ndarray:
        return x[len(self.parameters) :][: len(self.scales)]

    @property
    def _entries(self) -> tuple[np.ndarray, ...]:
        places = [[*map(list(self.scales).index, pair)] for pair in self.pairs]
        return tuple(np.array(places, int).reshape(-1, 2).T)
