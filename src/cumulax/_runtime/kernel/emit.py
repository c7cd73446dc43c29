"""A prepared graph as LLVM's text, with a path in each lane.

A node that is the same for all paths stays a scalar. A loop runs until its last lane is done,
and the lanes that finish earlier are masked.
"""

import collections
from collections.abc import Iterable
from typing import Any

import numpy as np

from . import analysis
from .graph import BOOL, INDEX, Buffer, Loop, Node
from .instructions import Text, counting, kind, literal, width

# A loop of more passes than this looks out for a request to stop.
_BRIEF = 64


class Emitter:
    """Writes the code for `paths` paths from `%first` on, but none past `%last`.

    It needs `scratch` bytes at `%scratch`, and ends early once the word at `%stop` is not 0.
    Several `threads` share those bytes, each 8 further on than the last, and have no `%stop`.
    """

    def __init__(
        self, survey: analysis.Survey, lanes: int, threads: int = 1, varying: set | None = None
    ) -> None:
        self.lanes, self.paths, self.threads, self.text = lanes, lanes, threads, Text()
        self.graph = graph = survey.graph
        self.keep, self.uses, nodes = survey.keep, survey.uses, survey.nodes
        self.varying = (varying or survey.varying) if lanes > 1 else set()
        self.fused = {n: product for n in nodes if n.op == "add" and (product := self.product(n))}
        self.skipped = {node for parts in self.fused.values() for node in parts}
        self.scratch = 0
        self.columns: dict[Buffer, tuple[int, int, int]] = {}
        self.lay_out(survey.columns)
        self.pointers = {b: f"%{b.kind}{b.key}" for b in (*graph.inputs, *graph.outputs)}
        self.values: dict[Node, str] = {}
        # Splats and addresses, which may be reused only within the block that made them.
        self.recent: collections.ChainMap = collections.ChainMap()
        self.mask: str | None = None
        self.first = "%first"

    def parts(self) -> tuple[str, str, str]:
        """What the module must declare, the operands as parameters, and the blocks of the body."""
        self.body(self.graph.root)
        operands = [self.pointers[b] for b in (*self.graph.inputs, *self.graph.outputs)]
        parameters = ", ".join(f"i8* noalias {pointer}" for pointer in operands)
        return (
            "\n".join(self.text.declarations),
            parameters,
            "\n".join(["entry:", *self.text.lines]),
        )

    def lay_out(self, columns: list[Buffer]) -> None:
        """Each column gets its table's start, the size of a row, and its place within one."""
        tables = collections.defaultdict(list)
        for column in columns:
            tables[column.key, column.size].append(column)
        cell = 8 * self.lanes * self.threads
        for (_, rows), table in tables.items():
            for place, column in enumerate(table):
                self.columns[column] = self.scratch, cell * len(table), cell * place
            self.scratch += rows * cell * len(table)

    def product(self, node: Node) -> tuple[Node, ...]:
        """The operand of a sum that can be fused into it, with the product that it negates."""

        def alone(operand: Node, ops: tuple) -> bool:
            alike = operand.loop is node.loop and (operand in self.varying) == (
                node in self.varying
            )
            alike &= operand.size == node.size
            return operand.op in ops and alike and self.uses[operand] == 1

        for arg in node.args[::-1] if node.dtype[0] == "f" else ():
            if alone(arg, ("scale",)) and arg.attr == -1 and alone(arg.args[0], ("mul", "times")):
                return arg, arg.args[0]
            if alone(arg, ("mul", "times", "scale")):
                return (arg,)
        return ()

    def lanes_of(self, node: Node) -> int:
        return self.lanes if node in self.varying else 1

    def get(self, node: Node, lanes: int) -> str:
        if node.op == "const":
            return literal(node.attr, node.dtype, lanes)
        if node.op == "unset":
            return literal(0, node.dtype, lanes)
        if lanes == self.lanes_of(node):
            return self.values[node]
        if (node, lanes) not in self.recent:
            self.recent[node, lanes] = self.text.splat(self.values[node], node.dtype, lanes)
        return self.recent[node, lanes]

    def body(self, loop: Loop) -> None:
        self.run(node for node in loop.nodes if node in self.keep)

    def run(self, nodes: Iterable[Node]) -> None:
        for node in nodes:
            if node.op == "loop":
                self.loop(node.attr)
            elif node.op in analysis.STORES:
                self.store(node)
            elif node.op not in ("token", "unset") and node not in self.skipped:
                self.define(node)

    def define(self, node: Node) -> None:
        self.values[node] = self.compute(node, self.lanes_of(node))

    def compute(self, node: Node, lanes: int) -> str:
        text, op, dtype = self.text, node.op, node.dtype
        if op == "load":
            return self.load(node, self.addresses(node))
        if op == "path":
            return self.path()
        if node in self.fused:
            return self.fused_sum(node, lanes)
        if op == "select":
            each = node.args[0] in self.varying or node.args[0].size > 0
            test = self.get(node.args[0], lanes if each else 1)
            yes, no = (self.get(arg, lanes) for arg in node.args[1:])
            return text.select(dtype, lanes, test, yes, no, each)
        args = [self.get(arg, lanes) for arg in node.args]
        if op == "inside":
            return args[0]
        if op == "scale" and node.attr == -1:
            return text.let(f"fneg {kind(dtype, lanes)} {args[0]}")
        if op == "scale":
            return text.operation("mul", dtype, lanes, args[0], self.factor(node, lanes))
        if op == "convert":
            return text.convert(args[0], node.args[0].dtype, dtype, lanes)
        if op == "bitcast":
            return text.let(
                f"bitcast {kind(node.args[0].dtype, lanes)} {args[0]} to {kind(dtype, lanes)}"
            )
        return text.operation(op, node.args[0].dtype, lanes, *args)

    def factor(self, node: Node, lanes: int) -> str:
        return self.get(self.graph.const(node.attr, node.dtype), lanes)

    def fused_sum(self, node: Node, lanes: int) -> str:
        parts, dtype = self.fused[node], node.dtype
        other = self.get(node.args[node.args[0] is parts[0]], lanes)
        factors = [self.get(arg, lanes) for arg in parts[-1].args]
        if parts[-1].op == "scale" and parts[-1].attr == -1:
            return self.text.operation("sub", dtype, lanes, other, factors[0])
        if parts[-1].op == "scale":
            factors.append(self.factor(parts[-1], lanes))
        if parts[1:]:
            factors[0] = self.text.let(f"fneg {kind(dtype, lanes)} {factors[0]}")
        return self.text.operation("fmuladd", dtype, lanes, *factors, other)

    def path(self) -> str:
        """Lanes past the end repeat the last path, and so write what it writes."""
        if self.lanes == 1:
            return self.first
        first, last = (self.text.splat(end, "i8", self.lanes) for end in (self.first, "%last"))
        numbers = self.text.operation("add", "i8", self.lanes, first, counting("i8", self.lanes))
        return self.text.operation("min", "i8", self.lanes, numbers, last)

    def addresses(self, access: Node) -> list[str]:
        """The addresses of a load or store: one for all lanes, or one for each."""
        (buffer, stride, offset, _), text = access.attr, self.text
        index, start, last = access.args[0], None, buffer.size // max(stride, 1) - 1
        if buffer.kind == "scratch":
            base, step, within = self.columns[buffer]
            key: Any = base, index, stride
            stride, offset = stride * step, offset * step + within
        else:
            start = None if buffer.kind == "constant" else access.args[-1]
            key = buffer, index, stride
        if key not in self.recent:
            lanes = self.lanes if index in self.varying or start in self.varying else 1
            row = self.row(index, stride, last)
            if lanes > self.lanes_of(index):
                row = text.splat(row, "i8", lanes)
            if start is not None:
                row = text.operation("add", "i8", lanes, row, self.get(start, lanes))
            if buffer.kind == "scratch":
                table = text.offset("%scratch", base)
                self.recent[key] = [text.offset(table, r) for r in text.split(row, "i8", lanes)]
            else:
                size = literal(width(buffer.dtype), "i8", lanes)
                rows = text.split(text.operation("mul", "i8", lanes, row, size), "i8", lanes)
                self.recent[key] = [text.offset(self.pointer(buffer), row) for row in rows]
        pointers, each = self.recent[key], width(buffer.dtype)
        if buffer.kind != "scratch":
            return [text.offset(pointer, offset * each) for pointer in pointers]
        return [text.offset(p, offset + lane * each) for lane, p in enumerate(pointers)]

    def row(self, index: Node, stride: int, last: int) -> str:
        """A masked lane may hold any index, so each is kept within the buffer."""
        lanes = self.lanes_of(index)
        row = self.get(index, lanes)
        if lanes > 1:
            row = self.text.operation("min", "u4", lanes, row, literal(last, INDEX, lanes))
        row = self.text.convert(row, INDEX, "i8", lanes)
        return self.text.operation("mul", "i8", lanes, row, literal(stride, "i8", lanes))

    def pointer(self, buffer: Buffer) -> str:
        if buffer not in self.pointers:
            raw = np.ascontiguousarray(buffer.key).tobytes()
            name, typed = f"@table{len(self.pointers)}", f"[{len(raw)} x i8]"
            text = "\\" + raw.hex("\\")
            self.text.declarations[f'{name} = private constant {typed} c"{text}", align 8'] = None
            self.pointers[buffer] = f"getelementptr ({typed}, {typed}* {name}, i64 0, i64 0)"
        return self.pointers[buffer]

    def load(self, access: Node, addresses: list[str]) -> str:
        buffer = access.attr.buffer
        if buffer.kind == "scratch" and len(addresses) == 1:
            return self.text.load(addresses[0], buffer.dtype, self.lanes)
        return self.text.join([self.text.load(a, buffer.dtype) for a in addresses], buffer.dtype)

    def store(self, node: Node) -> None:
        self.store_at(node, self.addresses(node), self.get(node.args[1], self.lanes))

    def store_at(self, node: Node, addresses: list[str], value: str) -> None:
        text, lanes, dtype = self.text, self.lanes, node.attr.buffer.dtype
        if node.op == "add_to" or self.mask:
            old = self.load(node, addresses)
            value = (
                text.operation("add", dtype, lanes, old, value) if node.op == "add_to" else value
            )
            value = text.select(dtype, lanes, self.mask, value, old) if self.mask else value
        if len(addresses) == 1:
            text.store(addresses[0], value, dtype, lanes)
            return
        for address, one in zip(addresses, text.split(value, dtype, lanes), strict=True):
            text.store(address, one, dtype)

    def carried(self, loop: Loop) -> list[Node]:
        """The carries that stay in registers."""
        return [carry for carry in loop.next if carry in self.keep]

    def loop(self, loop: Loop) -> None:
        text, outer, lanes = self.text, self.mask, self.lanes_of(loop.statement)
        carries, going = self.carried(loop), self.get(loop.first, lanes)
        if outer and lanes > 1:
            going = text.operation("and", BOOL, lanes, going, outer)
        kinds = [kind(BOOL, lanes), "i32", *(kind(c.dtype, self.lanes_of(c)) for c in carries)]
        starts = [going, "0", *(self.get(c.args[0], self.lanes_of(c)) for c in carries)]
        going, self.values[loop.index], *_ = names = [f"%{text.name()}" for _ in kinds]
        self.values.update(zip(carries, names[2:], strict=True))
        head, inside, after, before = text.name(), text.name(), text.name(), text.block
        text.lines.append(f"br label %{head}")
        text.label(head)
        phis = len(text.lines)
        text.lines.append("")
        text.lines.append(f"br i1 {self.goes_on(loop, going)}, label %{inside}, label %{after}")
        text.label(inside)
        self.recent, self.mask = self.recent.new_child(), going if lanes > 1 else outer
        self.body(loop)
        again = self.get(loop.again, lanes)
        ends = [text.operation("and", BOOL, lanes, again, going) if lanes > 1 else again]
        ends.append(text.let(f"add i32 {self.values[loop.index]}, 1"))
        for carry in carries:
            new = self.get(loop.next[carry], self.lanes_of(carry))
            if lanes > 1 and loop.result[carry] in self.keep:
                new = text.select(carry.dtype, lanes, going, new, self.values[carry])
            ends.append(new)
            self.values[loop.result[carry]] = self.values[carry]
        text.lines[phis] = "\n".join(
            f"{name} = phi {typed} [{start}, %{before}], [{end}, %{text.block}]"
            for name, typed, start, end in zip(names, kinds, starts, ends, strict=True)
        )
        text.lines.append(f"br label %{head}")
        text.label(after)
        self.recent, self.mask = self.recent.parents, outer

    def goes_on(self, loop: Loop, going: str) -> str:
        any_lane = self.text.any(going, self.lanes_of(loop.statement))
        if self.threads > 1 or (loop.bound is not None and loop.bound <= _BRIEF):
            return any_lane
        calm = self.text.let(f"icmp eq i64 {self.text.let('load volatile i64, i64* %stop')}, 0")
        return self.text.operation("and", BOOL, 1, any_lane, calm)
