"""What a search has reached so far, which is what an interrupt leaves behind."""

from typing import Any

import jax
from tqdm import tqdm

from .objective import Point


class Trail:
    """The best point on all the data, the log-likelihood after each step, and the progress bar."""

    def __init__(self, start: Point, steps: int, bar: Any) -> None:
        self.best = start
        self.history = [-start.loss]
        self._steps = steps
        self._bar = bar

    @property
    def steps_left(self) -> int:
        return self._steps + 1 - len(self.history)

    def step(self, loss: float) -> None:
        self.history.append(-loss)
        self._bar.set_postfix_str(f"log-likelihood {-loss:.8g}", refresh=False)
        self._bar.update()

    def advance(self, point: Point) -> None:
        """Accept a line search's point as the best, even if the loss has jumped up a little."""
        self.best = point
        self.step(point.loss)

    def offer(self, point: Point) -> None:
        """Keep the point if it is better than the best so far."""
        if point.ok and point.loss < self.best.loss:
            self.best = point


def progress_bar(progress: bool | None, total: int | None) -> Any:
    """The bar. If `progress` is None, it shows in a terminal or a notebook, not in a log file."""
    hidden = None if progress is None else not progress
    hidden = True if jax.process_index() else hidden
    return tqdm(desc="compiling", total=total, unit="step", disable=hidden, leave=False)
