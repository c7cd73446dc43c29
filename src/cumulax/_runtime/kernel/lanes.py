"""One path, with the passes of its parallel loops in the lanes: components, or quadrature nodes.

Such a loop's passes share nothing but sums. Outside those loops everything is a scalar.
"""

import collections
from collections.abc import Iterator, Sequence

from . import analysis
from .emit import Emitter
from .graph import INDEX, Loop, Node
from .instructions import counting, literal, width


def parallel_loops(survey: analysis.Survey, loop: Loop | None = None) -> Iterator[Loop]:
    """The outermost loops whose passes can run side by side."""

    def is_sum(carry: Node) -> bool:
        """Only the addition and the loop's result read it."""
        after = carry.loop.next[carry]
        added = after.op == "add" and carry in after.args and survey.uses[after] == 1
        return added and survey.uses[carry] <= 2

    for node in (loop or survey.graph.root).nodes:
        if node.op == "loop" and node in survey.keep:
            changing = (c for c, new in node.attr.next.items() if c in survey.keep and new is not c)
            if node.attr.parallel and node.attr.exact and all(map(is_sum, changing)):
                yield node.attr
            else:
                yield from parallel_loops(survey, node.attr)


class LaneEmitter(Emitter):
    """An `Emitter` for a single path, which spreads these `loops` over the lanes."""

    def __init__(self, survey: analysis.Survey, lanes: int, loops: Sequence[Loop]) -> None:
        self.loops = set(loops)
        self.private = {access for loop in loops for access in _private(survey, loop)}
        sums = [c for loop in loops for c, new in loop.next.items() if new is not c]
        seeds = [*(loop.index for loop in loops), *sums, *self.private]

        def edges(node: Node) -> Sequence[Node]:
            ended = node.op == "result" and node.attr.loop in self.loops
            whole = node.op == "loop" and node.attr in self.loops
            return () if ended or whole else analysis.operands(node)

        values = [node for node in survey.nodes if node.op not in analysis.STORES]
        super().__init__(survey, lanes, varying=analysis.reached(values, seeds, edges))
        self.paths = 1

    def path(self) -> str:
        return self.first

    def addresses(self, access: Node) -> list[str]:
        """What the passes have in common lies in the first lane's part of the scratch."""
        addresses, buffer = super().addresses(access), access.attr.buffer
        if buffer.kind != "scratch" or access in self.private:
            return addresses
        return [self.text.offset(at, -k * width(buffer.dtype)) for k, at in enumerate(addresses)]

    def load(self, access: Node, addresses: list[str]) -> str:
        if access in self.private:
            return super().load(access, addresses)
        return self.text.join([self.text.load(at, access.dtype) for at in addresses], access.dtype)

    def store(self, node: Node) -> None:
        text, (buffer, *_), value = self.text, node.attr, node.args[1]
        if node in self.private:
            return super().store(node)
        addresses, dtype = self.addresses(node), buffer.dtype
        if self.loops.isdisjoint(node.loop.outwards()):
            if node.op == "store":
                # Scratch that is cleared here may be private to a later loop's passes.
                lanes = self.lanes if buffer.kind == "scratch" else 1
                return text.store(addresses[0], self.get(value, lanes), dtype, lanes)
            values, masks = [self.get(value, 1)], []
        else:
            values = text.split(self.get(value, self.lanes), dtype, self.lanes)
            masks = text.split(self.mask, "b1", self.lanes) if self.mask else []
        # One lane after another, since several may add to one place.
        for lane, new in enumerate(values):
            address = addresses[lane % len(addresses)]
            old = text.load(address, dtype) if masks or node.op == "add_to" else ""
            new = text.operation("add", dtype, 1, old, new) if node.op == "add_to" else new
            text.store(
                address, text.select(dtype, 1, masks[lane], new, old) if masks else new, dtype
            )
        return None

    def loop(self, loop: Loop) -> None:
        if loop not in self.loops:
            return super().loop(loop)
        text, lanes, count = self.text, self.lanes, loop.bound or 0
        sums = [carry for carry in self.carried(loop) if loop.next[carry] is not carry]
        for carry in self.carried(loop):
            self.values[carry] = self.values[loop.result[carry]] = self.get(carry.args[0], 1)

        def passes(first: str | int, *totals: str) -> list[str]:
            start = text.splat(text.convert(str(first), "i8", INDEX, 1), INDEX, lanes)
            index = text.operation("add", INDEX, lanes, start, counting(INDEX, lanes))
            last = literal(count - 1, INDEX, lanes)
            # Lanes past the end repeat the last pass, and are masked.
            self.mask = text.operation("le", INDEX, lanes, index, last) if count % lanes else None
            self.values[loop.index] = text.operation("min", INDEX, lanes, index, last)
            self.values.update(zip(sums, totals, strict=True))
            self.body(loop)
            new = [self.get(loop.next[carry], lanes) for carry in sums]
            return [
                text.select(carry.dtype, lanes, self.mask, value, old) if self.mask else value
                for carry, value, old in zip(sums, new, totals, strict=True)
            ]

        self.recent = self.recent.new_child()
        zeros = [(literal(0, carry.dtype, lanes), carry.dtype, lanes) for carry in sums]
        totals = text.loop(0, count, lanes, passes, *zeros)
        self.recent, self.mask = self.recent.parents, None
        for carry, total in zip(sums, totals, strict=True):
            for part in text.split(total, carry.dtype, lanes):
                so_far = self.values[result := loop.result[carry]]
                self.values[result] = text.operation("add", carry.dtype, 1, so_far, part)
        return None


def _private(survey: analysis.Survey, loop: Loop) -> list[Node]:
    """The loop's accesses to scratch of which each pass needs its own copy.

    That is scratch which it writes at a place that does not follow from the pass's number.
    """
    nodes = [node for node in loop.walk() if node in survey.keep]
    computed = [node for node in nodes if node.op not in ("carry", "load", *analysis.STORES)]
    numbered = analysis.reached(computed, [loop.index], lambda node: node.args)
    accesses = collections.defaultdict(list)
    for node in nodes:
        if node.op in ("load", *analysis.STORES) and node.attr.buffer.kind == "scratch":
            accesses[node.attr.buffer].append(node)
    return [
        access
        for group in accesses.values()
        if any(node.op == "store" and node.args[0] not in numbered for node in group)
        for access in group
    ]
