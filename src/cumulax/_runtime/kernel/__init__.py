"""A compiler from one path's jaxpr to a native loop. It knows nothing of filters.

The steps, in order:

1. `translate` turns the jaxpr into a `graph` of scalars and loops. It has one rule for each of
   JAX's primitives, and `declaring` refuses whatever a rule does not say that it handles.
   A program that is too long as scalars keeps its `large` arrays in `blocks`.
2. `forward` and `reverse` differentiate that graph.
3. `prepare` expands its special functions and computes its addresses.
4. `emit` writes it as LLVM's text, with a path in each SIMD lane. `emit_blocks` adds the loops.
   `sharing` is for paths that share much work, and `lanes` fills the lanes of a single path.
5. `cpu` or `gpu` compiles and runs that text.

`call` makes all of this one JAX primitive, which falls back to XLA where the kernel refuses.
"""
