"""Reverse mode on a graph, in bounded memory.

A loop is run once with its carries written to a tape, and then run in reverse, with each pass
computed again from the tape. Short inner loops go onto the same tape, and of other inner loops only
their results. A loop that may outgrow its tape keeps checkpoints there, and runs on from the
nearest.
"""

import dataclasses
from collections.abc import Sequence
from typing import Any

from . import analysis, blocks, slopes
from .copying import Copier
from .graph import BOOL, INDEX, Buffer, Graph, Loop, Node, Place

# The passes on a tape: of a loop with a known bound, of one without, and of nested loops together.
LONGEST, CHECKPOINTS, _NESTED = 8192, 32, 1024


def reverse(source: Graph, moved: Sequence[int], seeded: Sequence[int]) -> Graph:
    """The vector-Jacobian product, by the inputs `moved`.

    Its graph takes the inputs, and then the cotangents of the outputs `seeded`.
    """
    return _Reverse(source, moved, seeded).graph


class _Tape:
    """A row for each pass, and a column for each thing that is read again."""

    def __init__(self, graph: Graph, size: int) -> None:
        self.graph, self.size = graph, size
        self.columns: dict[Any, Buffer] = {}
        self.inner: dict[Loop, _Tape] = {}

    def place(self, key: Node | Loop | str) -> Place:
        """A key that is no node stands for a count. A block has a table to itself."""
        dtype, size = (key.dtype, key.size) if isinstance(key, Node) else (INDEX, 0)
        column = Buffer("scratch", dtype, self.size * (size or 1), (self, key) if size else self)
        return Place(self.columns.setdefault(key, column), size or 1, 0, size)

    def write(self, key: Node | Loop | str, row: Node, value: Node) -> None:
        self.graph.store(self.place(key), row, value)

    def read(self, key: Node | Loop | str, row: Node, token: Node) -> Node:
        return self.graph.load(self.place(key), row, token)


class _Reverse(Copier):
    def __init__(self, source: Graph, moved: Sequence[int], seeded: Sequence[int]) -> None:
        inputs, outputs = [source.inputs[i] for i in moved], [source.outputs[i] for i in seeded]
        super().__init__(source, analysis.needed(source, outputs))
        useful = analysis.needed(source, outputs, analysis.smooth)
        self.active = analysis.reached(useful, inputs, analysis.smooth)
        busy = (node.loop.outwards() for node in self.active if isinstance(node, Node))
        self.busy = {loop for loops in busy for loop in loops}
        self.writing = self.loops_that_write()
        self.zero = self.graph.const(0, INDEX)
        # For each loop: its tape if it has one yet, its first row there, and its number of passes.
        self.taped: dict[Loop, tuple[_Tape | None, Node, Node]] = {}
        self.duals = {b: self.graph.operand("input", b.dtype, b.size) for b in outputs}
        self.duals |= {b: self.graph.operand("output", b.dtype, b.size) for b in inputs}
        scratch = [b for b in analysis.stores(source) if b.kind == "scratch" and b in self.active]
        self.duals |= {buffer: dataclasses.replace(buffer) for buffer in scratch}
        for buffer in (*inputs, *scratch):
            self.clear(self.duals[buffer])
        self.replay(source.root, None, self.zero)
        self.pull_back(source.root, {})

    def loops_that_write(self) -> set[Loop]:
        """The loops that fill scratch which is read outside them. These must be run again."""
        stores, writing = analysis.stores(self.source), set()
        for node in self.keep:
            if node.op == "load":
                for store in stores.get(node.attr.buffer, ()):
                    writing |= set(store.loop.outwards()) - set(node.loop.outwards())
        return writing

    def visit(self, node: Node) -> None:
        if node.op != "store" or node.attr.buffer.kind == "scratch":
            super().visit(node)

    def separate_tape(self, loop: Loop) -> _Tape | None:
        return _Tape(self.graph, loop.bound) if loop.bound and loop.bound <= LONGEST else None

    def run(self, loop: Loop, tape: _Tape | None, first_row: Node) -> Node:
        """Run the loop, onto the tape if there is one. Returns the number of passes kept."""
        opened = self.enter(loop)
        done = opened.carry(self.zero)
        if tape is None:
            self.body(loop)
        else:
            self.record(loop, tape, first_row + opened.index)
        (count,) = self.leave(loop, {done: done + self.was_kept(loop).to(INDEX)})
        return count.like(loop.bound) if loop.exact else count

    def was_kept(self, loop: Loop) -> Node:
        return self.get(loop.kept) if loop.kept else self.graph.const(True, BOOL)

    def record(self, loop: Loop, tape: _Tape, row: Node) -> None:
        for carry in self.carries(loop):
            tape.write(carry, row, self.new[carry])
        for node in (node for node in loop.nodes if node in self.keep):
            if node.op != "loop" or node.attr in self.writing:
                self.visit(node)
                continue
            inner, bound = node.attr, node.attr.bound
            if bound and (bound == 1 or tape.size * bound <= _NESTED):
                tape.inner[inner] = _Tape(self.graph, tape.size * bound)
            tape.write(inner, row, self.run(inner, tape.inner.get(inner), row * (bound or 0)))
            for result in (inner.result[carry] for carry in self.carries(inner)):
                tape.write(result, row, self.new[result])

    def replay(self, loop: Loop, tape: _Tape | None, row: Node) -> None:
        """Compute the values of one pass again, from its row of the tape."""
        token = self.graph.token()
        for carry in self.carries(loop) if tape else ():
            self.new[carry] = tape.read(carry, row, token)  # type: ignore[union-attr]
        for node in (node for node in loop.nodes if node in self.keep):
            inner = node.attr
            if node is loop.kept:
                self.new[node] = self.graph.const(True, BOOL)
            elif node.op != "loop":
                self.visit(node)
            elif tape is None or inner in self.writing:
                inner_tape = self.separate_tape(inner)
                self.taped[inner] = inner_tape, self.zero, self.run(inner, inner_tape, self.zero)
            else:
                for result in (inner.result[carry] for carry in self.carries(inner)):
                    self.new[result] = tape.read(result, row, token)
                count = row.like(inner.bound) if inner.exact else tape.read(inner, row, token)
                self.taped[inner] = tape.inner.get(inner), row * (inner.bound or 0), count

    def pull_back(self, loop: Loop, adjoints: dict[Node, Node]) -> None:
        """Pull `adjoints` back through one pass, to its carries and to what lies outside it."""
        # The gathers of a block wait here, so that their adjoints are scattered in one operation.
        gathers: dict[Node, list[tuple[Node, Node]]] = {}

        def settle(*sources: Node) -> None:
            for source in sources:
                self.accumulate(adjoints, source, blocks.scattered(gathers.pop(source)))

        for node in reversed(loop.nodes):
            settle(*(gathers if node.op == "loop" else gathers.keys() & {node}))
            if node.op == "loop":
                if node.attr in self.busy:
                    self.pull_back_loop(node.attr, adjoints)
            elif node.op == "store" and node in self.active:
                self.accumulate(adjoints, node.args[1], self.take(node), node.size)
            elif (adjoint := adjoints.pop(node, None)) is None:
                continue
            elif node.op == "load":
                self.graph.pinned("add_to", (self.get(node.args[0]), adjoint), self.dual(node))
            elif node.op == blocks.GATHER:
                gathers.setdefault(node.args[0], []).append((node, adjoint))
            elif node.op in blocks.MOVING:
                for pair in zip(node.args, blocks.cotangents(node, self.get, adjoint), strict=True):
                    self.accumulate(adjoints, *pair)
            else:
                for place in slopes.places(node):
                    if (arg := node.args[place]) in self.active:
                        share = slopes.along(node, place, self.get, adjoint)
                        self.accumulate(adjoints, arg, share.to(arg.dtype), node.size)
        settle(*gathers)

    def accumulate(
        self, adjoints: dict[Node, Node], node: Node, share: Node, size: int = 0
    ) -> None:
        """A scalar that stood for a block of `size` entries gets the sum of their shares."""
        if node in self.active and not (share.op == "const" and share.attr == 0):
            share = blocks.reduced("add", share, size) if size and not node.size else share
            adjoints[node] = adjoints[node] + share if node in adjoints else share

    def dual(self, access: Node) -> Place:
        return access.attr._replace(buffer=self.duals[access.attr.buffer])

    def take(self, store: Node) -> Node:
        """The adjoint of what a store wrote. Scratch is left at 0 for its next use."""
        place, index = self.dual(store), self.get(store.args[0])
        if place.buffer.kind == "input":
            return self.graph.load(place, index)
        adjoint = self.graph.load(place, index, self.graph.token())
        self.graph.store(place, index, adjoint.like(0))
        return adjoint

    def pull_back_loop(self, loop: Loop, adjoints: dict[Node, Node]) -> None:
        tape, first_row, count = self.taped[loop]
        if tape is None and (tape := self.separate_tape(loop)):
            first_row = self.zero
            self.run(loop, tape, first_row)
        checkpoints = None if tape else self.first_checkpoint(loop)
        opened = self.graph.open(count > 0, loop.bound)
        opened.parallel = loop.parallel
        wanted, changes = count - 1 - opened.index, {}
        if checkpoints:
            top, tape = opened.carry(self.zero), checkpoints
            row = self.reach(loop, tape, top, wanted)
            changes[top] = row - 1
        else:
            row = first_row + wanted
        self.new[loop.index] = wanted
        self.replay(loop, tape, row)
        inside: dict[Node, Node] = {}
        carried = {}
        for carry in (carry for carry in loop.next if carry in self.active):
            last = adjoints.pop(loop.result[carry], self.graph.const(0, carry.dtype))
            carried[carry] = opened.carry(last, carry.size)
            self.accumulate(inside, loop.next[carry], carried[carry], carry.size)
        self.pull_back(loop, inside)
        targets = [carry.args[0] for carry in carried]
        sums = {new: inside.pop(carry, new.like(0)) for carry, new in carried.items()}
        for node, share in inside.items():
            total = opened.carry(share.like(0), node.size)
            sums[total] = total + share
            targets.append(node)
        results = self.graph.close(sums | changes, wanted > 0)
        for target, result in zip(targets, results, strict=False):
            self.accumulate(adjoints, target, result, result.size)

    def first_checkpoint(self, loop: Loop) -> _Tape:
        tape = _Tape(self.graph, LONGEST if loop.bound else CHECKPOINTS)
        tape.write("pass", self.zero, self.zero)
        for carry in self.carries(loop):
            tape.write(carry, self.zero, self.get(carry.args[0]))
        return tape

    def reach(self, loop: Loop, tape: _Tape, top: Node, wanted: Node) -> Node:
        """Run on from the checkpoint in row `top` through pass `wanted`, and return its row.

        Each pass is left as a checkpoint if they all fit, and else the one halfway there.
        """
        token, unwritten = self.graph.token(), self.graph.current.index.apply("eq", 0)
        start = tape.read("pass", top, token)
        opened = self.graph.open(unwritten | (start < wanted))
        now, goal, row = map(opened.carry, (start, start, top))
        carries = self.carries(loop)
        self.new |= {c: opened.carry(tape.read(c, top, token), c.size) for c in carries}
        self.new[loop.index] = now
        tape.write("pass", row, now)
        self.record(loop, tape, row)
        kept, gap, free = self.was_kept(loop), wanted - now, tape.size - 1 - row
        left = kept & now.apply("eq", goal) & (gap > 0)
        stride = (gap <= free).where(1, (free > 1).where((gap + 1).apply("shift_right", 1), gap))
        later = now + kept.to(INDEX)
        changes = {row: row + left.to(INDEX), goal: left.where(now + stride, goal), now: later}
        changes |= {self.new[carry]: self.get(loop.next[carry]) for carry in carries}
        return self.graph.close(changes, (later <= wanted) & self.get(loop.again))[0]
