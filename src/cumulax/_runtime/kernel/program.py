"""One path's function and its derivatives, each translated when it is first needed."""

import math
from collections.abc import Callable, Sequence
from typing import Any

import jax

from . import analysis
from .forward import forward
from .graph import Graph, TooLarge, Unsupported
from .guard import compiling
from .reverse import reverse
from .translate import translate

# Translating also builds nodes that nothing needs, up to about this many for each that is.
_WASTE = 6
# The most entries of an array that is kept as scalars: at the first attempt, and at the second.
FEW = (math.inf, 16)
# A product of more multiplications than this ends the first attempt early.
_WIDEST = 4000


class Program:
    """A function of one path, whose shapes are `inputs` and `outputs`.

    If it is a derivative, `origin` holds the mode, the parent program, and the places of the
    parent's inputs and outputs that take part.
    """

    def __init__(
        self,
        inputs: Sequence,
        outputs: Sequence,
        build: Callable[[int, str], Graph],
        origin: Any = None,
    ) -> None:
        self.inputs, self.outputs, self.origin = tuple(inputs), tuple(outputs), origin
        self._build, self._graphs = build, dict[tuple[int, str], Graph]()
        self._derived: dict[tuple, Program] = {}
        self.launchers: dict[tuple, Any] = {}
        self.taped: bool = origin is not None and (origin[0] == "reverse" or origin[1].taped)

    @classmethod
    def of(cls, closed: Any, most: float, long: bool = False, loops: bool = True) -> "Program":
        """The program of a jaxpr: written out in `most` operations, or else with `loops`.

        For a `long` job it unrolls more loops, which compiles more slowly and runs faster.
        """
        plain: dict[str, Graph] = {}
        fews = list(FEW if loops else FEW[:1])

        def build(derivatives: int, platform: str) -> Graph:
            if platform in plain:
                return plain[platform]
            graph = Graph(
                _WASTE * most * (1 + derivatives), fews[0], _WIDEST if fews[1:] else math.inf
            )
            try:
                # A GPU's driver takes ever longer to assemble more code. And with one form for
                # every batch, a check on a few paths is a check of the kernel that runs on all.
                custom = translate(graph, closed, platform, derivatives, long and platform == "cpu")
                if not derivatives and (size := _size(graph)) > most:
                    raise TooLarge(f"its {size:,} operations are not worth compiling")
            except TooLarge:
                if len(fews) == 1:
                    raise
                fews.pop(0)
                return build(derivatives, platform)
            plain.update({} if custom else {platform: graph})
            return graph

        return cls(closed.in_avals, closed.out_avals, build)

    def graph(self, derivatives: int = 0, platform: str = "cpu") -> Graph:
        """The graph for a platform, which can be differentiated this many more times."""
        with compiling(), jax.core.eval_context():
            if (key := (derivatives, platform)) not in self._graphs:
                self._graphs[key] = self._build(*key)
            return self._graphs[key]

    def size(self) -> int:
        """The approximate number of operations that it compiles to, on scalars or on blocks."""
        return _size(self.graph())

    @property
    def has_loops(self) -> bool:
        return self.graph().few < math.inf

    def forward(self, moved: tuple[int, ...], wanted: tuple[int, ...]) -> "Program":
        given = [self.inputs[index] for index in moved]
        return self._derive(forward, moved, wanted, given, [self.outputs[k] for k in wanted])

    def reverse(self, moved: tuple[int, ...], seeded: tuple[int, ...]) -> "Program":
        given = [self.outputs[index] for index in seeded]
        return self._derive(reverse, moved, seeded, given, [self.inputs[k] for k in moved])

    def transposed(self, linear: tuple, seeded: tuple) -> list[tuple["Program", tuple, tuple]]:
        """Programs for the cotangents of a derivative's inputs `linear`, given those of `seeded`.

        With each come the places of its operands, among this one's inputs followed by its outputs,
        and the inputs whose cotangents it gives.
        """
        mode, parent, moved, ends = self.origin
        count, seeds = len(parent.inputs), tuple(len(self.inputs) + k for k in seeded)
        near, far = (moved, ends) if mode == "forward" else (ends, moved)
        asked, given = tuple(near[k - count] for k in linear), tuple(far[k] for k in seeded)
        if mode == "reverse":
            return [(parent.forward(given, asked), (*range(count), *seeds), linear)]
        if parent.origin is None or parent.origin[0] == "forward":
            return [(parent.reverse(asked, given), (*range(count), *seeds), linear)]
        # A tape cannot be reversed, but second derivatives are symmetric.
        _, first, moved, ends = parent.origin
        known, along = len(first.inputs), tuple(moved[k] for k in given)
        point, programs = (*range(known), *seeds), []
        if by_inputs := tuple(k for k in asked if k < known):
            second = first.forward(along, ends).reverse(by_inputs, tuple(range(len(ends))))
            programs.append((second, (*point, *range(known, count)), linear[: len(by_inputs)]))
        if others := tuple(ends[k - known] for k in asked if k >= known):
            programs.append((first.forward(along, others), point, linear[len(by_inputs) :]))
        return programs

    def _derive(self, mode: Callable, moved: tuple, ends: tuple, given: list, outputs: list) -> Any:
        def build(derivatives: int, platform: str) -> Graph:
            if mode is reverse and self.taped:
                raise Unsupported("it takes no third derivative in reverse mode twice")
            return mode(self.graph(derivatives + 1, platform), moved, ends)

        origin = mode.__name__, self, moved, ends
        return self._derived.setdefault(
            origin, Program([*self.inputs, *given], outputs, build, origin)
        )


def _size(graph: Graph) -> int:
    return len(analysis.needed(graph, graph.outputs, analysis.values))
