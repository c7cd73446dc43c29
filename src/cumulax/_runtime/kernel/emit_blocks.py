"""LLVM's text for blocks: a short loop for each operation, over entries that lie in scratch.

In a batch an entry is a vector of paths. With one path, and for a block that all paths share,
neighbouring entries fill the lanes instead.
"""

import functools
from collections.abc import Callable
from typing import Any

import numpy as np

from . import analysis, blocks, slots
from .emit import Emitter
from .graph import Buffer, Loop, Node, Unsupported
from .instructions import literal, width

# A product keeps this many of the processor's vectors as sums, which half its registers hold.
_ACCUMULATORS = 8
# Starting on a term of a product costs about as much as this many multiplications.
_TERM_COST = 3
# Beyond this, which a gradient's tape may reach, XLA's checkpoints take less memory.
_MOST_SCRATCH = 2**31


class BlockEmitter(Emitter):
    """An `Emitter` that writes blocks too. One instruction can work on `vector` numbers."""

    def __init__(
        self, survey: analysis.Survey, lanes: int, threads: int = 1, vector: int = 1
    ) -> None:
        super().__init__(survey, lanes, threads)
        self.vector, self.inlined = vector, slots.inlined(survey)
        offsets, total = slots.allocate(survey, self.inlined, self.bytes_of)
        self.slots = {node: self.scratch + offset for node, offset in offsets.items()}
        self.scratch += total
        if total and self.scratch > _MOST_SCRATCH * threads:
            raise Unsupported(f"it needs {self.scratch / 1e9:.1f} GB of memory for each core")
        self.wanted = slots.gathered(survey)
        self.tables: dict[tuple[str, bytes], Buffer] = {}
        # Within a loop over entries: the first one of this pass, and how many it takes.
        self.tile: tuple[Any, int] = 0, 1

    def step(self, node: Node) -> int:
        """The bytes from one entry to the next."""
        if self.threads > 1 and node.op != "table":
            return 8 * self.threads
        return width(node.dtype) * self.lanes_of(node)

    def together(self, node: Node) -> int:
        """How many entries a pass takes. The last pass may run that far past the block's end."""
        return self.vector if self.lanes_of(node) == 1 else 1

    def bytes_of(self, node: Node) -> int:
        return -(-(node.size + self.together(node) - 1) * self.step(node) // 64) * 64

    def table(self, values: np.ndarray) -> str:
        key = values.dtype.str, values.tobytes()
        if key not in self.tables:
            padded = np.pad(values, (0, self.vector))
            self.tables[key] = Buffer("constant", key[0][1:], padded.size, padded)
        return self.pointer(self.tables[key])

    def lookup(self, indices: np.ndarray) -> Callable[[Any], Any]:
        """A function that writes the code for `indices[k]`."""
        if is_run(indices):
            return lambda k: self.text.plus(k, int(indices[0]))
        dtype = "u2" if indices.max() < 2**16 else "u4"
        text, table = self.text, self.table(indices.astype(dtype))

        def entry(k: Any) -> str:
            loaded = text.load(text.offset(table, text.times(k, width(dtype))), dtype)
            return text.convert(loaded, dtype, "i8", 1)

        return entry

    def address(self, node: Node, entry: Any) -> str:
        node, text = slots.owner(node), self.text
        if node.op == "table":
            start = self.table(blocks.table_of(node))
        else:
            start = text.offset("%scratch", self.slots[node])
        return text.offset(start, text.times(entry, self.step(node)))

    def read(self, node: Node, first: Any, count: int, lanes: int) -> str:
        """`count` entries of a stored block, each in `lanes` lanes."""
        if self.threads > 1 and count > 1:  # Other threads' entries lie between this one's.
            each = [self.read(node, self.text.plus(first, k), 1, 1) for k in range(count)]
            return self.text.join(each, node.dtype)
        own = self.lanes_of(node)
        value = self.text.load(self.address(node, first), node.dtype, count * own)
        places = np.arange(count * own).repeat(lanes // own)
        return self.text.shuffle(value, node.dtype, count * own, places)

    def write(self, node: Node, first: Any, count: int, value: str) -> None:
        if self.threads > 1 and count > 1:
            for k, one in enumerate(self.text.split(value, node.dtype, count)):
                self.write(node, self.text.plus(first, k), 1, one)
            return
        self.text.store(self.address(node, first), value, node.dtype, count * self.lanes_of(node))

    def get(self, node: Node, lanes: int) -> str:
        if not node.size:
            return super().get(node, lanes)
        first, count = self.tile
        if node in self.inlined:
            return self.compute(node, lanes)
        return self.read(node, first, count, lanes // count)

    def entries(self, get: Callable[[], str], first: Any, count: int) -> str:
        """Call `get` for the `count` entries from `first` on."""
        self.tile, self.recent = (first, count), self.recent.new_child()
        value, self.recent = get(), self.recent.parents
        return value

    def fill(self, target: Node, size: int, get: Callable[[int], str], offset: int = 0) -> None:
        """Write `size` entries of the target, each pass's from `get(lanes)`."""
        count = self.together(target) if size else 1
        lanes = count * self.lanes_of(target)

        def one(first: Any) -> None:
            value = self.entries(functools.partial(get, lanes), first, count)
            self.write(target, self.text.plus(first, offset), count, value)

        self.text.loop(0, size or 1, count, one)

    def compute(self, node: Node, lanes: int) -> str:
        first, count = self.tile if node.size else (0, 1)
        if node.op == "spread":
            return self.get(node.args[0], lanes)
        if node.op == blocks.GATHER:
            (source,), places = node.args, blocks.table_of(node)
            place = self.lookup(places)
            if count == 1 or is_run(places):
                return self.read(source, place(first), count, lanes // count)
            each = [self.read(source, place(self.text.plus(first, k)), 1, 1) for k in range(count)]
            return self.text.join(each, node.dtype)
        if node.op.startswith("reduce"):
            (x,), (size,) = node.args, node.attr.operands

            def part(first: Any, count: int) -> str:
                return self.entries(lambda: self.get(x, count * lanes), first, count)

            op = node.op.removeprefix("reduce_")
            return self.fold(op, node, size, self.together(node), part)
        return super().compute(node, lanes)

    def fold(self, op: str, node: Node, size: int, count: int, part: Callable) -> str:
        """Join `size` entries, which `part(first, count)` gives up to `count` at a time."""
        text, dtype, lanes = self.text, node.dtype, self.lanes_of(node)
        count = min(count, 1 << size.bit_length() - 1)

        def join(count: int, total: str, start: int, end: int) -> str:
            def one(first: Any, total: str) -> list[str]:
                return [text.operation(op, dtype, count * lanes, total, part(first, count))]

            return text.loop(start, end, count, one, (total, dtype, count * lanes))[0]

        whole = size // count * count
        total = join(count, part(0, count), count, whole)
        while count > 1:
            halves = np.arange(count * lanes).reshape(2, -1)
            low, high = (text.shuffle(total, dtype, count * lanes, half) for half in halves)
            count //= 2
            total = text.operation(op, dtype, count * lanes, low, high)
        return join(1, total, whole, size)

    def define(self, node: Node) -> None:
        if not node.size:
            super().define(node)
        elif node.op == blocks.SCATTER:
            self.scatter(node)
        elif node.op == blocks.PRODUCT:
            self.multiply(node)
        elif node.op == blocks.DOTS:
            self.dots(node)
        elif node.op == "load":
            self.along(node, lambda k, at: self.write(node, k, 1, self.load(node, at)))
        elif node in self.slots:
            self.fill(node, node.size, functools.partial(self.compute, node))

    def store(self, node: Node) -> None:
        def one(entry: Any, addresses: list[str]) -> None:
            value = self.entries(lambda: self.get(node.args[1], self.lanes), entry, 1)
            self.store_at(node, addresses, value)

        if node.size:
            self.along(node, one)
        else:
            super().store(node)

    def along(self, access: Node, body: Callable) -> None:
        """Call `body(entry, addresses)` in a loop over the entries of a load or a store."""
        text, buffer, starts = self.text, access.attr.buffer, self.addresses(access)
        step = self.columns[buffer][1] if buffer.kind == "scratch" else width(buffer.dtype)

        def one(entry: Any) -> None:
            shift = text.times(entry, step)
            body(entry, [text.offset(start, shift) for start in starts])

        text.loop(0, access.size, 1, one)

    def clear(self, node: Node) -> None:
        self.fill(node, node.size, functools.partial(literal, 0, node.dtype))

    def add_to(self, node: Node, entry: Any, value: str) -> None:
        lanes = self.lanes_of(node)
        old = self.read(node, entry, 1, lanes)
        self.write(node, entry, 1, self.text.operation("add", node.dtype, lanes, old, value))

    def scatter(self, node: Node) -> None:
        starts = np.cumsum([0, *np.maximum(node.attr.operands, 1)]).tolist()

        def add(part: Node, places: np.ndarray) -> None:
            place, get = self.lookup(places), lambda: self.get(part, self.lanes_of(node))
            self.text.loop(
                0, len(places), 1, lambda k: self.add_to(node, place(k), self.entries(get, k, 1))
            )

        if node.attr.table:
            self.clear(node)
        for part, start, end in zip(node.args, starts, starts[1:], strict=False):
            if node.attr.table:
                add(part, blocks.table_of(node)[start:end])
            else:
                self.fill(node, part.size, functools.partial(self.get, part), start)

    def widest(self, node: Node) -> int:
        """How many entries fill a product's accumulators."""
        return max(_ACCUMULATORS * self.vector // self.lanes_of(node), 1)

    def multiply(self, node: Node) -> None:
        """A few columns at a time, so that those of every row stay in the cache."""
        text, dtype, lanes, (a, x) = self.text, node.dtype, self.lanes_of(node), node.args
        terms, columns = blocks.table_of(node).reshape(-1, 3), node.attr.width
        terms, rows = terms[np.argsort(terms[:, 0], kind="stable")], node.size // columns
        start = self.lookup(np.searchsorted(terms[:, 0], np.arange(rows + 1)))
        factor, source = self.lookup(terms[:, 1]), self.lookup(terms[:, 2] * columns)
        count = min(
            (2**power for power in range(min(self.widest(node), columns).bit_length())),
            key=lambda n: -(-columns // n) * (n * lanes / self.vector + _TERM_COST),
        )
        wide = count * lanes
        wanted = np.zeros(node.size, bool)
        wanted[self.wanted.get(node, slice(None))] = True
        firsts = np.arange(0, columns, count)
        strips, tiles = np.logical_or.reduceat(wanted.reshape(rows, -1), firsts, 1).T.nonzero()
        # The last strip overlaps the one before.
        column, row = self.lookup(np.minimum(firsts, columns - count)[strips]), self.lookup(tiles)

        def tile(index: Any) -> None:
            first, r = column(index), row(index)

            def term(k: Any, total: str) -> list[str]:
                one = self.read(a, factor(k), 1, lanes)
                copies = text.shuffle(one, dtype, lanes, np.arange(wide) % lanes)
                others = self.read(x, text.plus(source(k), first), count, lanes)
                return [text.operation("fmuladd", dtype, wide, copies, others, total)]

            zero = literal(0, dtype, wide), dtype, wide
            (total,) = text.loop(start(r), start(text.plus(r, 1)), 1, term, zero)
            self.write(node, text.plus(text.times(r, columns), first), count, total)

        text.loop(0, len(tiles), 1, tile)

    def dots(self, node: Node) -> None:
        text, lanes, columns = self.text, self.lanes_of(node), node.attr.width
        terms = blocks.table_of(node).reshape(-1, 3)
        target, rows = (
            self.lookup(terms[:, 1]),
            [self.lookup(terms[:, k] * columns) for k in (0, 2)],
        )

        def term(k: Any) -> None:
            starts = [row(k) for row in rows]

            def part(first: Any, count: int) -> str:
                pairs = zip(node.args, starts, strict=True)
                both = (self.read(x, text.plus(start, first), count, lanes) for x, start in pairs)
                return text.operation("mul", node.dtype, count * lanes, *both)

            total = self.fold("add", node, columns, 2 * self.together(node), part)
            self.add_to(node, target(k), total)

        self.clear(node)
        text.loop(0, len(terms), 1, term)

    def in_memory(self, loop: Loop) -> list[Node]:
        return [carry for carry in loop.next if carry.size and carry in self.keep]

    def carried(self, loop: Loop) -> list[Node]:
        return [carry for carry in super().carried(loop) if not carry.size]

    def loop(self, loop: Loop) -> None:
        for carry in self.in_memory(loop):
            if carry.args[0].op != "unset":
                self.fill(carry, carry.size, functools.partial(self.get, carry.args[0]))
        super().loop(loop)

    def body(self, loop: Loop) -> None:
        def following(carry: Node, lanes: int) -> str:
            new = self.get(loop.next[carry], lanes)
            if self.mask and loop.statement in self.varying and loop.result[carry] in self.keep:
                return self.text.select(carry.dtype, lanes, self.mask, new, self.get(carry, lanes))
            return new

        super().body(loop)
        for carry in self.in_memory(loop):
            if loop.next[carry] is not carry:
                self.fill(carry, carry.size, functools.partial(following, carry))


def is_run(indices: np.ndarray) -> bool:
    return bool((np.diff(indices) == 1).all())
