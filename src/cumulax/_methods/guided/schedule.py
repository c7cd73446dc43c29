"""The steps of a whole series, laid out on the host before any particle moves.

A step ends at each row, at each switch of the model, and at each of a list of cuts. The cuts are
shares of their rows' intervals, so they can stay as they are while the parameters move a switch.
"""

import dataclasses
import functools
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array

from ..._common.compile import jit
from ..._problem.interval import Part
from ..._problem.pieces import in_pieces
from ..paths.step_sizes import Pace
from .chunks import joined, scan, select
from .moves import AbstractSeries, Chain, Move, Piece, Step, count_shocks, has_additive_noise

# The product of a step and the model's rate, before any halving. Runge-Kutta is stable up to 2.8.
_REACH = 0.8
# Rates that were measured on too long a step may be absurd, so a step is split by at most this.
_MOST_PARTS = 8
# The room for a row's pieces grows by this factor until they fit.
_ROOM = 8
# A switch at a row leaves a piece that only rounding gives a length, below this share of the row's.
_SLIVER = 1e-11


class Outline(NamedTuple):
    """What the host needs to know of a lowered series.

    Attributes:
        lengths: of the rows' intervals.
        start: the prior's mean.
        plain: whether steps are better taken in the user's coordinates.
        shocks: the size of z.
        increments: whether anything is observed between rows.
        exact: whether the pieces are a map's steps, which have no error and cannot be divided.
    """

    pieces: Piece
    lengths: Any
    start: Any
    plain: Any
    shocks: int
    increments: bool
    exact: bool

    @classmethod
    def of(cls, series: AbstractSeries) -> "Outline":
        room = _ROOM
        while True:
            outline, counts = _outline(series, room)
            if (counts := np.asarray(counts)).max() <= room:
                break
            room *= _ROOM
        pieces, lengths, start = jax.tree.map(np.asarray, outline[:3])
        used = np.arange(room)[None] < counts[:, None]
        return outline._replace(pieces=select(pieces, used), lengths=lengths, start=start)


@jit
def _outline(series: AbstractSeries, room: int) -> tuple[Outline, Array]:
    problem, interval = series.lowered()

    def of_row(row: Array) -> tuple:
        def note(part: Any, state: tuple) -> tuple:
            table, count = state
            times = part.offset, part.length, *(part.inside or (part.offset, part.length))
            return (table.at[count].set(jnp.stack(times), mode="drop"), count + 1), jnp.bool_(True)

        length = interval(row).length
        whole: Part = interval(row).part(jnp.zeros(()), length)
        (table, count), _ = in_pieces(problem, whole, note, (jnp.zeros((room, 4)), jnp.int32(0)))
        return Piece(jnp.full(room, row), *table.T), length, jnp.maximum(count, 1)

    pieces, lengths, counts = jax.lax.map(of_row, jnp.arange(series.rows))
    shocks = count_shocks(problem, interval(0))
    plain = problem.coordinates is not None and ~has_additive_noise(problem, interval(0))
    flags = bool(problem.increments), problem.is_map
    return Outline(pieces, lengths, problem.prior.mean, plain, shocks, *flags), counts


class Cuts(NamedTuple):
    """Further ends of steps: their rows, and how far into those rows' intervals they lie."""

    row: np.ndarray = np.zeros(0, int)
    share: np.ndarray = np.zeros(0)


@dataclasses.dataclass(frozen=True)
class Schedule:
    """A series with its steps."""

    chain: Chain
    outline: Outline
    cuts: Cuts

    @classmethod
    def of(cls, series: AbstractSeries) -> "Schedule":
        """With one step for each piece."""
        outline = Outline.of(series)
        return cls(Chain(series, bool(outline.plain)), outline, Cuts())

    def moved_to(self, series: AbstractSeries) -> "Schedule":
        """The same cuts, for the same series with other parameters."""
        return Schedule(self.chain._replace(series=series), Outline.of(series), self.cuts)

    def __len__(self) -> int:
        return len(self.steps.length)

    @functools.cached_property
    def steps(self) -> Step:
        (pieces, lengths, start, _, shocks, increments, _), cuts = self.outline, self.cuts
        # The trapezoidal rule has a node where a piece begins, which a step of no length reaches.
        begins = [(pieces.row, pieces.offset)] * (1 + increments)
        rows, times = joined([*begins, (cuts.row, cuts.share * lengths[cuts.row])])
        order = np.lexsort((times, rows))
        rows, times = rows[order], times[order]
        index = np.maximum.accumulate(np.where(order < len(pieces.row), order, 0))
        piece = select(pieces, index)
        opens, closes = np.diff(rows, prepend=-1) > 0, np.diff(rows, append=len(lengths)) > 0
        length = np.where(closes, lengths[rows], np.roll(times, -1)) - times
        length = np.where(length > _SLIVER * lengths[rows], length, 0)
        span = (length + np.where(np.diff(index, append=-1) == 0, np.roll(length, -1), 0)) / 2
        steps = Step(
            piece, times - piece.offset, length, span, np.full(len(rows), -1), opens, closes
        )
        columns = np.arange(0, start.size, shocks)
        draws = jax.tree.map(lambda column: np.zeros(len(columns), column.dtype), steps)
        return joined([draws._replace(column=columns), steps])

    def halved(self) -> "Schedule":
        steps = np.flatnonzero(self.steps.length > 0)
        return dataclasses.replace(self, cuts=joined([self.cuts, self._cuts_at(steps, 0.5)]))

    def needs(self, probes: np.ndarray) -> np.ndarray:
        """How many steps each one should be, if it starts from its `probes`, (steps, n, d).

        Where they are not finite, an earlier step was too long, and these are likely to be so too.
        """
        fitting = scan(_fitting, self.chain, None, (self.steps, probes))
        with np.errstate(all="ignore"):
            needs = np.fmin(self.steps.length / fitting, _MOST_PARTS)
        needs = np.where(np.isfinite(probes).all(2).any(1), needs, _MOST_PARTS / 2)
        return np.where(self.steps.length > 0, needs, 0.0)

    def spread(self, needs: np.ndarray) -> "Schedule":
        """With new cuts, which share each row's `needs` evenly among its steps."""
        totals = np.bincount(self.steps.piece.row, needs)
        counts = np.maximum(np.ceil(totals - 1e-3), 1).astype(int)
        rows = np.repeat(np.arange(len(counts)), counts - 1)
        ranks = 1 + np.arange(len(rows)) - np.searchsorted(rows, rows)
        targets = (np.cumsum(totals) - totals)[rows] + totals[rows] * ranks / counts[rows]
        reached = np.cumsum(needs)
        steps = np.searchsorted(reached, targets)
        cuts = self._cuts_at(steps, 1 - (reached[steps] - targets) / needs[steps])
        return dataclasses.replace(self, cuts=cuts)

    def _cuts_at(self, indices: np.ndarray, shares: Any) -> Cuts:
        step = select(self.steps, indices)
        times = step.piece.offset + step.elapsed + shares * step.length
        return Cuts(step.piece.row, np.clip(times / self.outline.lengths[step.piece.row], 0, 1))


def _fitting(chain: Chain, _: None, entry: tuple[Step, Array]) -> tuple[None, Array]:
    """The longest step that follows the model's rates here."""
    step, probes = entry
    move = Move.of(chain, step)
    probes = move.as_stepped(probes)
    pace = Pace(move.stepped, move.piece, probes[0], _REACH, None)
    trial = jnp.minimum(pace.longest, 2 * step.length)
    return None, pace.fitting(pace.begin()._replace(elapsed=step.elapsed, trial=trial), probes)
