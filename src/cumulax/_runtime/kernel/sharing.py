"""Many vectors of paths at a time, where the paths share much of their work.

A loop whose passes are the same for all paths computes its scalars once, and then goes through the
vectors. What a vector keeps from one such stretch to the next lies in scratch.
"""

from typing import NamedTuple

from . import analysis
from .emit import Emitter
from .graph import Loop, Node

# The vectors that share one computation, and the fewest paths for which that is tried.
VECTORS, FEWEST = 16, 32
_AHEAD = 64


class _Stretch(NamedTuple):
    """Nodes between two shared loops, and the carries that are set at its end."""

    nodes: list[Node]
    assigned: list[tuple[Node, Node]]
    following: Loop | None


def is_worthwhile(survey: analysis.Survey) -> bool:
    """Whether the shared loops hold enough scalar work. One with a tape or blocks cannot share."""
    scalars = (node for node in survey.nodes if node not in survey.varying and node.loop.depth)
    shared = sum(all(a.statement not in survey.varying for a in n.loop.outwards()) for n in scalars)
    return not (survey.columns or survey.has_blocks) and shared > 0.3 * len(survey.nodes)


class SharingEmitter(Emitter):
    def __init__(self, survey: analysis.Survey, lanes: int) -> None:
        self.loops = [node for node in survey.nodes if node.op == "loop"]
        super().__init__(survey, lanes)
        self.paths = VECTORS * lanes
        self.stretches: dict[Loop, list[_Stretch]] = {}
        # For each node that is kept in scratch, the one whose slot it has.
        self.owner: dict[Node, Node] = {}
        self.slots: dict[Node, int] = {}
        self.vector_scratch = "%scratch"
        self.divide(self.graph.root)
        for stretch in (stretch for stretches in self.stretches.values() for stretch in stretches):
            for node in self.read_by(stretch):
                self.slots.setdefault(self.owner.get(node, node), len(self.slots))
        for owner in self.owner.values():
            self.slots.setdefault(owner, len(self.slots))
        self.scratch = VECTORS * self.slot(None)

    def divide(self, loop: Loop) -> None:
        stretches = self.stretches[loop] = []
        nodes: list[Node] = []
        for node in (node for node in loop.nodes if node in self.keep):
            if node.op != "loop" or node in self.varying:
                nodes.append(node)
                continue
            inner, starts = node.attr, []
            for carry in self.in_scratch_across(inner):
                start = carry.args[0]
                spent = start.op == "result" and start.loop is loop and self.uses[start] == 1
                if spent and start in self.owner:
                    self.owner[carry] = self.owner[start]
                else:
                    self.owner[carry] = carry
                    starts += [(carry, start)] * (start.op != "unset")
                self.owner[inner.result[carry]] = self.owner[carry]
            stretches.append(_Stretch(nodes, starts, inner))
            self.divide(inner)
            nodes = []
        ends = [(carry, loop.next[carry]) for carry in self.in_scratch_across(loop)]
        stretches.append(_Stretch(nodes, ends, None))

    def in_scratch_across(self, loop: Loop) -> list[Node]:
        return [carry for carry in loop.next if carry in self.varying]

    def carried(self, loop: Loop) -> list[Node]:
        return [carry for carry in super().carried(loop) if carry not in self.owner]

    def made_by(self, stretch: _Stretch) -> list[Node]:
        nodes = list(stretch.nodes)
        for loop in (node.attr for node in stretch.nodes if node.op == "loop"):
            nodes += (*loop.walk(), *loop.result.values())
        return [node for node in nodes if node in self.keep]

    def read_by(self, stretch: _Stretch) -> list[Node]:
        """The vectors that it takes from other stretches."""
        made = self.made_by(stretch)
        read = [operand for node in made for operand in analysis.operands(node)]
        read += [value for _, value in stretch.assigned]
        inside = set(made)
        return [node for node in dict.fromkeys(read) if node in self.varying and node not in inside]

    def product(self, node: Node) -> tuple[Node, ...]:
        """A product cannot wait for a sum in a later stretch."""
        parts = super().product(node)
        return () if parts and any(parts[-1].id < a.id < node.id for a in self.loops) else parts

    def slot(self, node: Node | None) -> int:
        """The node's offset in a vector's scratch. For None, the size of that scratch."""
        place = len(self.slots) if node is None else self.slots[self.owner.get(node, node)]
        return 8 * self.lanes * place

    def body(self, loop: Loop) -> None:
        if loop not in self.stretches:
            super().body(loop)
            return
        for stretch in self.stretches[loop]:
            vectors = [n for n in stretch.nodes if n in self.varying or n.op in analysis.STORES]
            self.run(n for n in stretch.nodes if not (n in self.varying or n.op in analysis.STORES))
            if vectors or stretch.assigned:
                self.for_each_vector(stretch, vectors)
            if stretch.following is not None:
                self.loop(stretch.following)

    def get(self, node: Node, lanes: int) -> str:
        if node in self.varying and node not in self.values:
            if node not in self.recent:
                pointer = self.text.offset(self.vector_scratch, self.slot(node))
                self.recent[node] = self.text.load(pointer, node.dtype, lanes)
            return self.recent[node]
        return super().get(node, lanes)

    def addresses(self, access: Node) -> list[str]:
        """Also prefetch, since a processor cannot follow so many streams through memory."""
        addresses = super().addresses(access)
        for address in addresses if len(addresses) > 1 and access.loop.depth else ():
            self.text.prefetch(self.text.offset(address, _AHEAD))
        return addresses

    def for_each_vector(self, stretch: _Stretch, nodes: list[Node]) -> None:
        text, before = self.text, self.text.block
        head, after, count = text.name(), text.name(), f"%{text.name()}"
        text.lines.append(f"br label %{head}")
        text.label(head)
        phi = len(text.lines)
        text.lines.append("")
        self.recent = self.recent.new_child()
        self.first = text.let(f"add i64 %first, {text.let(f'mul i64 {count}, {self.lanes}')}")
        self.vector_scratch = text.offset(
            "%scratch", text.let(f"mul i64 {count}, {self.slot(None)}")
        )
        self.run(nodes)
        made = [node for node in self.made_by(stretch) if node in self.varying]
        kept = [(node, node) for node in made if node in self.slots] + stretch.assigned
        for node, value in [(node, self.get(value, self.lanes)) for node, value in kept]:
            text.store(
                text.offset(self.vector_scratch, self.slot(node)), value, node.dtype, self.lanes
            )
        for node in made:
            self.values.pop(node, None)
        self.recent = self.recent.parents
        later = text.let(f"add i64 {count}, 1")
        room = text.let(f"icmp slt i64 {later}, {VECTORS}")
        paths = text.let(f"icmp sle i64 {text.let(f'add i64 {self.first}, {self.lanes}')}, %last")
        more = text.let(f"and i1 {room}, {paths}")
        text.lines[phi] = f"{count} = phi i64 [0, %{before}], [{later}, %{text.block}]"
        text.lines.append(f"br i1 {more}, label %{head}, label %{after}")
        text.label(after)
