"""From a jaxpr to a graph. The rules for calls, loops and branches are here too."""

import functools
from collections.abc import Callable, Sequence
from typing import Any

import numpy as np
from jax.extend.core import Literal

from ..._common.programs import scan_operands
from ..._math.solve.loop import tangent_of_loop
from ..._math.solve.sweep import in_turn
from . import arrays, entrywise, indexing, matrices, reductions, retracing, shapes
from .arrays import Table, Value, boxed, shaped, whole
from .declaring import ANY, Context, Rule
from .graph import BOOL, INDEX, Graph, Node, Unsupported
from .large import Large, replaced
from .retracing import floats, traced

# Later JAXes have high-level primitives. The derivative of these is that of their expansion.
_EXPANDED = ("Einsum", "SearchSorted", "Remat", "CheckpointName")
# How these share a derivative among entries that tie is taken from JAX's rules.
_WITH_TIES = ("cummax", "cummin", "scatter-max", "scatter-min")
# A scan is written out if it has at most this many passes, and this many nodes in all: in a
# short job, where compiling counts most, and in a long one.
_UNROLLED_PASSES, _UNROLLED_NODES = 12, (2500, 15_000)


def translate(graph: Graph, closed: Any, platform: str, derivatives: int, long: bool) -> bool:
    """Fill an empty graph, and return whether it has custom derivatives.

    Those are translated through order `derivatives`.
    """
    inputs = [
        arrays.stored(graph, graph.operand("input", arrays.code(a.dtype), a.size), a.shape)
        for a in closed.in_avals
    ]
    translator = _Translator(graph, platform, derivatives, _UNROLLED_NODES[long])
    for aval, value in zip(closed.out_avals, translator.run(closed, inputs), strict=True):
        arrays.write(graph, graph.operand("output", arrays.code(aval.dtype), aval.size), value)
    return translator.custom


class _Translator:
    def __init__(self, graph: Graph, platform: str, derivatives: int, unrolled: int) -> None:
        self.graph, self.derivatives, self.custom = graph, derivatives, False
        self.platform, self.unrolled = platform, unrolled

    def run(self, closed: Any, args: Sequence[Value]) -> list[Value]:
        jaxpr = getattr(closed, "jaxpr", closed)
        consts = [arrays.constant(self.graph, const) for const in getattr(closed, "consts", ())]
        known = dict(zip((*jaxpr.constvars, *jaxpr.invars), (*consts, *args), strict=True))

        def read(atom: Any) -> Value:
            aval = atom.aval
            if isinstance(atom, Literal):
                return arrays.constant(self.graph, np.asarray(atom.val, aval.dtype))
            return known[atom]

        for eqn in _needed(jaxpr):
            results = self.equation(eqn, [read(atom) for atom in eqn.invars])
            known.update(zip(eqn.outvars, results, strict=True))
        return [read(atom) for atom in jaxpr.outvars]

    def equation(self, eqn: Any, args: list[Value]) -> Sequence[Value]:
        name = eqn.primitive.name
        if name not in RULES:
            raise Unsupported(f"it has no rule for JAX's primitive `{name}`")
        RULES[name].check(eqn)
        if name in _CONTROL:
            return RULES[name].translate(self, eqn, args)
        results = RULES[name].translate(Context(self.graph, eqn), *args)
        results = results if eqn.primitive.multiple_results else [results]
        results = list(map(boxed, results))
        return self.with_jacobians(eqn, args, results) if name in _WITH_TIES else results

    def call(self, eqn: Any, args: list[Value]) -> list[Value]:
        return self.run(eqn.params.get("jaxpr") or eqn.params["call_jaxpr"], args)

    def custom_call(self, eqn: Any, args: list[Value]) -> list[Value]:
        return self.with_jacobians(eqn, args, self.call(eqn, args))

    def high_level(self, eqn: Any, args: list[Value]) -> list[Value]:
        results = self.run(retracing.expanded(eqn), args)
        plain = retracing.kind(eqn).startswith(_EXPANDED)
        return results if plain else self.with_jacobians(eqn, args, results)

    def linear_solve(self, eqn: Any, args: list[Value]) -> list[Value]:
        lengths = eqn.params["const_lengths"]
        first = lengths.matvec + lengths.vecmat
        given = args[first : first + lengths.solve] + args[sum(lengths) :]
        return self.with_jacobians(eqn, args, self.run(eqn.params["jaxprs"].solve, given))

    def with_jacobians(self, eqn: Any, args: list[Value], results: list[Value]) -> list[Value]:
        """Give the results the derivatives that JAX does, in place of those of their code."""
        self.custom = True
        moved = [index for index in floats(eqn.invars) if not _is_constant(args[index])]
        if not self.derivatives or not moved:
            return results
        self.derivatives -= 1
        slopes = iter(self.run(retracing.jacobians(eqn, moved), args))
        self.derivatives += 1
        inputs = [node for index in moved for node in whole(args[index]).flat]
        for index in floats(eqn.outvars):
            values = whole(results[index])
            rows = np.hstack([whole(next(slopes)).reshape(values.size, -1) for _ in moved])
            nodes = [self.rule(y, inputs, row) for y, row in zip(values.flat, rows, strict=True)]
            results[index] = shaped(nodes, values.shape)
        return results

    def rule(self, value: Node, inputs: list[Node], slopes: np.ndarray) -> Node:
        pairs = [(x, s) for x, s in zip(inputs, slopes, strict=True) if s.op != "const" or s.attr]
        return self.graph.node("rule", sum(pairs, (value,)), None, value.dtype)

    def scan(self, eqn: Any, args: list[Value]) -> list[Value]:
        body, length = eqn.params["jaxpr"], eqn.params["length"]
        known, carried = scan_operands(eqn)
        consts, start, xs = args[:known], args[known : known + carried], args[known + carried :]
        if length > 1:
            first = next(self.graph.ids)
            results = self.rolled(body, consts, start, xs, length, eqn.params["reverse"])
            size = (next(self.graph.ids) - first) * length
            if length > _UNROLLED_PASSES or size > self.unrolled:
                return results
        rows: list[Any] = [None] * length
        for index in range(length)[:: -1 if eqn.params["reverse"] else 1]:
            results = self.run(body, [*consts, *start, *(arrays.row_of(x, index) for x in xs)])
            start, rows[index] = results[:carried], results[carried:]
        if not length:
            return [*start, *(np.empty(var.aval.shape, object) for var in eqn.outvars[carried:])]
        return [*start, *map(arrays.stacked, zip(*rows, strict=True))]

    def sweep(self, eqn: Any, args: list[Value]) -> list[Value]:
        """A scan whose passes are independent. It is first translated as a loop, if it has two."""
        nodes, first = self.graph.current.nodes, len(self.graph.current.nodes)
        results = _short_for(in_turn)(self, eqn, args)
        if args[-1].shape[0] > 1:
            next(node.attr for node in nodes[first:] if node.op == "loop").parallel = True
        return results

    def rolled(
        self, body: Any, consts: list, start: list, xs: list, length: int, reverse: bool
    ) -> list[Value]:
        tables = [arrays.as_table(self.graph, x) for x in xs]
        loop = self.graph.count(length)
        index, carries = length - 1 - loop.index if reverse else loop.index, self.carries(start)
        results = self.run(body, [*consts, *carries, *(table.row(index) for table in tables)])
        rows, types = results[len(start) :], body.out_avals[len(start) :]
        sheets = [arrays.Sheet(self.graph, (length, *a.shape), arrays.code(a.dtype)) for a in types]
        stores = [sheet.write(index, row) for sheet, row in zip(sheets, rows, strict=True)]
        last = self.close(carries, results)
        return [
            *last,
            *(s.table(stores=written) for s, written in zip(sheets, stores, strict=True)),
        ]

    def branch_of_platform(self, platforms: Sequence) -> int:
        """Each branch names its platforms, and the default branch has None."""
        for place, names in enumerate(platforms):
            if names is None or self.platform in names:
                return place
        raise Unsupported(f"a `platform_dependent` has no branch for {self.platform}")

    def platform_index(self, eqn: Any, args: list[Value]) -> list[Value]:
        return [boxed(self.graph.const(self.branch_of_platform(eqn.params["platforms"]), INDEX))]

    def cond(self, eqn: Any, args: list[Value]) -> list[Value]:
        """Each branch is a loop of at most one pass."""
        branches, index = eqn.params["branches"], whole(args[0]).item()
        if platforms := eqn.params.get("branches_platforms"):
            return self.run(branches[self.branch_of_platform(platforms)], args[1:])
        if index.op == "const":
            return self.run(branches[index.attr], args[1:])
        results: list[Any] = [
            np.full(var.aval.shape, self.graph.node("unset", (), None, arrays.code(var.aval.dtype)))
            for var in eqn.outvars
        ]
        for place, branch in enumerate(branches):
            self.graph.open(index.apply("eq", place), 1)
            given = [a if isinstance(a, Table) else self.inside(a) for a in args[1:]]
            results = self.close(self.carries(results), self.run(branch, given))
        return results

    def inside(self, value: np.ndarray | Large) -> Value:
        """Pin a value inside a branch, so that work on it is not hoisted out and always done.

        A value from outside the enclosing loop is left free, since hoisting then saves passes.
        """
        outer = self.graph.current.parent

        @functools.cache
        def pinned(node: Node) -> Node:
            free = node.loop is not outer or node.op == "const"
            return node if free else self.graph.pinned("inside", (node,), None, node.dtype)

        if isinstance(value, Large):
            return replaced(value, pinned)
        return shaped(list(map(pinned, value.flat)), value.shape)

    def while_loop(self, eqn: Any, args: list[Value]) -> list[Value]:
        tests, steps = eqn.params["cond_nconsts"], eqn.params["body_nconsts"]

        def going(state: list) -> Node:
            (flag,) = self.run(eqn.params["cond_jaxpr"], args[:tests] + state)
            return _single(flag)

        self.graph.open(going(args[tests + steps :]))
        carries = self.carries(args[tests + steps :])
        after = self.run(eqn.params["body_jaxpr"], args[tests : tests + steps] + carries)
        return self.close(carries, after, going(after))

    def adaptive_loop(self, eqn: Any, args: list[Value]) -> list[Value]:
        known, true = len(args) - eqn.params["carries"], boxed(self.graph.const(True, BOOL))
        loop = self.graph.open(_single(args[known]))
        start = [boxed(self.graph.const(0, INDEX)), *args[known + 1 :]]
        count, _, *state = carries = self.carries(start)
        going, *after = self.run(
            traced(eqn.params["body"], eqn), [*args[:known], true, true, *state]
        )
        loop.kept = None if _is_constant(after[0]) else _single(after[0])
        last = self.close(carries, [boxed(count + 1), *after], _single(going))
        return [last[0], boxed(~true.item()), *last[1:]]

    def carries(self, start: Sequence[Value]) -> list[Any]:
        graph = self.graph

        def carried(value: Value) -> Value:
            firsts, sizes = arrays.parts(graph, value), arrays.part_sizes(graph, value.shape)
            carries = list(map(graph.current.carry, firsts, sizes))
            return arrays.from_parts(graph, carries, value.shape)

        return list(map(carried, start))

    def close(self, carries: list, after: list, again: Node | None = None) -> list[Any]:
        graph = self.graph
        old, new = (
            [arrays.parts(graph, x) for x in side[: len(carries)]] for side in (carries, after)
        )
        results = iter(graph.close(dict(zip(sum(old, []), sum(new, []), strict=True)), again))
        return [
            arrays.from_parts(graph, [next(results) for _ in nodes], carry.shape)
            for nodes, carry in zip(old, carries, strict=True)
        ]


def _needed(jaxpr: Any) -> list[Any]:
    wanted, equations = {id(atom) for atom in jaxpr.outvars}, []
    for eqn in reversed(jaxpr.eqns):
        if eqn.effects or any(id(var) in wanted for var in eqn.outvars):
            equations.append(eqn)
            wanted.update(map(id, eqn.invars))
    return equations[::-1]


def _is_constant(value: Value) -> bool:
    return isinstance(value, np.ndarray) and all(node.op == "const" for node in value.flat)


def _single(flag: Value) -> Node:
    if flag.shape:
        raise Unsupported("it has a loop of unknown length under a `vmap` within one path")
    return whole(flag).item()


def _short_for(function: Callable) -> Callable:
    """The translation of a primitive that stands for `function(*operands, **parameters)`."""
    return lambda translator, eqn, args: translator.run(
        traced(functools.partial(function, **eqn.params), eqn), args
    )


def _by_implementation(translator: _Translator, eqn: Any, args: list[Value]) -> list[Value]:
    return _short_for(eqn.primitive.impl)(translator, eqn, args)


_JIT_HINTS = """name inline keep_unused donated_invars compiler_options_kvs ctx_mesh
    in_shardings out_shardings in_layouts out_layouts"""
# These rules take the translator, the equation and the list of operands.
_CONTROL: dict[str, Rule] = {
    "jit": Rule(_Translator.call, ANY, "jaxpr", _JIT_HINTS),
    "closed_call": Rule(_Translator.call, ANY, "call_jaxpr"),
    "eval_jaxpr": Rule(_Translator.call, ANY, "call_jaxpr"),
    "remat2": Rule(_Translator.call, ANY, "jaxpr", "prevent_cse differentiated policy"),
    "custom_jvp_call": Rule(
        _Translator.custom_call, ANY, "call_jaxpr jvp_jaxpr_fun num_consts symbolic_zeros"
    ),
    "custom_vjp_call": Rule(
        _Translator.custom_call,
        ANY,
        "call_jaxpr fwd_jaxpr_thunk bwd out_trees num_consts symbolic_zeros",
    ),
    "custom_linear_solve": Rule(_Translator.linear_solve, ANY, "jaxprs const_lengths"),
    "call_hi_primitive": Rule(_Translator.high_level, ANY, "_prim"),
    "scan": Rule(
        _Translator.scan, ANY, "jaxpr length reverse num_consts num_carry ft_in ft_out", "unroll"
    ),
    "cond": Rule(_Translator.cond, ANY, "branches branches_platforms"),
    "platform_index": Rule(_Translator.platform_index, ANY, "platforms"),
    "while": Rule(_Translator.while_loop, ANY, "cond_jaxpr cond_nconsts body_jaxpr body_nconsts"),
    "cumulax_loop": Rule(_Translator.adaptive_loop, ANY, "body carries"),
    "cumulax_loop_tangent": Rule(_short_for(tangent_of_loop), ANY, "body carries moved"),
    "cumulax_sweep": Rule(_Translator.sweep, ANY, "body known summed"),
    # Equinox's write to a buffer, in Diffrax's solvers.
    "maybe_set": Rule(_by_implementation, ANY, "i_static i_treedef kwargs makes_false_steps"),
}
RULES = (
    entrywise.RULES | shapes.RULES | reductions.RULES | indexing.RULES | matrices.RULES | _CONTROL
)
