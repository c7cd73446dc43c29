"""Where each block lies in scratch. Blocks that are never needed at once share their memory."""

import bisect
import collections
import itertools
from collections.abc import Callable

import numpy as np

from . import analysis, blocks
from .graph import Layout, Loop, Node

# These read a block in order and once, as an entrywise operation does.
_IN_ORDER = ("spread", blocks.SCATTER, *analysis.STORES)
_NOT_ENTRYWISE = ("carry", "result", "inside", "load", "table", "token")


def owner(node: Node) -> Node:
    """The node whose memory holds this one's entries."""
    while node.op in ("inside", "result"):
        node = node.attr if node.op == "result" else node.args[0]
    return node


def inlined(survey: analysis.Survey) -> set[Node]:
    """The blocks that need no memory, since their one reader computes each entry as it goes."""

    def is_entrywise(node: Node) -> bool:
        return node.op not in _NOT_ENTRYWISE and type(node.attr) is not Layout

    return {
        arg
        for node in survey.nodes
        if is_entrywise(node) or node.op in _IN_ORDER or node.op.startswith("reduce")
        for arg in node.args
        if arg.size and survey.uses[arg] == 1 and arg.loop is node.loop
        if is_entrywise(arg) or arg.op in ("spread", blocks.GATHER)
    }


def gathered(survey: analysis.Survey) -> dict[Node, np.ndarray]:
    """For each block that only gathers read, the entries that they take. No others are needed."""
    tables = collections.defaultdict(list)
    for node in survey.nodes:
        if node.op == blocks.GATHER:
            tables[node.args[0]].append(blocks.table_of(node))
    return {x: np.concatenate(read) for x, read in tables.items() if len(read) == survey.uses[x]}


def allocate(
    survey: analysis.Survey, fused: set[Node], size_of: Callable[[Node], int]
) -> tuple[dict[Node, int], int]:
    """Each stored block's offset, and the bytes that they take in all."""
    offsets: dict[Node, int] = {}
    taken: list[tuple[int, int, int]] = []
    total = 0
    for node, (first, last) in sorted(_lifetimes(survey, fused).items(), key=lambda x: x[1]):
        taken, start, size = [slot for slot in taken if slot[2] >= first], 0, size_of(node)
        for low, high, _ in taken:
            if low - start >= size:
                break
            start = high
        bisect.insort(taken, (start, start + size, last))
        offsets[node], total = start, max(total, start + size)
    return offsets, total


def _lifetimes(survey: analysis.Survey, fused: set[Node]) -> dict[Node, tuple[int, int]]:
    """When each block is written, and when it is last read."""
    clock = itertools.count()
    times: dict[Node | Loop, int] = {}

    def walk(loop: Loop) -> None:
        """A loop's statement has the time of its start, and the loop that of its end."""
        for node in filter(survey.keep.__contains__, loop.nodes):
            times[node] = next(clock)
            if node.op == "loop":
                walk(node.attr)
        times[loop] = next(clock)

    last: dict[Node, int] = collections.defaultdict(int)

    def read(node: Node, time: int, loop: Loop) -> None:
        for arg in node.args if node in fused else ():
            read(arg, time, loop)
        if node.size and node not in fused:
            # What a loop reads from outside must last through all its passes.
            time = max([time, *(times[a] for a in loop.outwards() if a.depth > node.loop.depth)])
            last[owner(node)] = max(last[owner(node)], time)

    walk(survey.graph.root)
    for node in survey.nodes:
        if node.op == "carry" and node.size and (outer := node.loop.parent):
            times[node] = times[node.loop.statement]
            read(node.args[0], times[node], outer)
            for each in (node, node.loop.next[node]):
                read(each, times[node.loop], node.loop)
        elif node in times and node not in fused:
            for arg in node.args:
                read(arg, times[node], node.loop)
    return {node: (times[node], time) for node, time in last.items() if node.op != "table"}
