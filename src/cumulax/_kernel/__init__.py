"""A compiler from one path's jaxpr to a native loop. It knows nothing of filters.

`translate` turns the jaxpr into a `graph` of scalars and loops. `forward` and `reverse`
differentiate that graph, `prepare` spells out its functions and addresses, `emit` writes it as
LLVM's text with a path in each SIMD lane, and `cpu` or `gpu` runs it. `call` makes all that a
primitive.
"""
