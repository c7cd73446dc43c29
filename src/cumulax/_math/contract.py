"""A contraction of two small tensors, in the form that suits the platform it is lowered for.

On a GPU each matrix product is a launch, with others for the transposes round it. A product and a
sum fuse with their neighbours. On a CPU the matrix product is the faster.
"""

import math
from collections.abc import Sequence
from typing import Any

import jax
import jax.extend
import jax.numpy as jnp
from jax.interpreters import ad, batching, mlir
from jaxtyping import Array

# Up to this many multiplications, the launch of a matrix product costs more than its arithmetic.
_SMALL = 1500
_contract = jax.extend.core.Primitive("cumulax_contract")
Labels = tuple[tuple[int, ...], ...]


def contract(a: Array, b: Array, labels: Labels) -> Array:
    """As `jnp.einsum`, with the labels of `a`, `b` and the result."""
    sizes = dict(zip(labels[0] + labels[1], a.shape + b.shape, strict=True))
    paired = all(sum(label in axes for axes in labels) > 1 for label in sizes)
    if math.prod(sizes.values()) > _SMALL or a.dtype != b.dtype or not paired:
        return _as_product(a, b, labels=labels)
    return _contract.bind(a, b, labels=labels)


def spread(tensor: Array, labels: Sequence, wanted: Sequence) -> Array:
    """Transpose a tensor with these labels to those `wanted`, with length 1 for any it lacks."""
    order = [label for label in labels if label not in wanted] + [x for x in wanted if x in labels]
    sizes = dict(zip(labels, tensor.shape, strict=True))
    tensor = tensor.transpose([labels.index(label) for label in order])
    return tensor.reshape([sizes.get(label, 1) for label in wanted])


def _as_product(a: Array, b: Array, *, labels: Labels) -> Array:
    return jnp.einsum(a, labels[0], b, labels[1], labels[2], precision="highest")


def _as_sum(a: Array, b: Array, *, labels: Labels) -> Array:
    summed = [label for label in labels[0] if label not in labels[2]]
    every = [*summed, *labels[2]]
    return (spread(a, labels[0], every) * spread(b, labels[1], every)).sum(
        tuple(range(len(summed)))
    )


def _shape(a: Any, b: Any, *, labels: Labels) -> Any:
    sizes = dict(zip(labels[0] + labels[1], a.shape + b.shape, strict=True))
    return jax.core.ShapedArray(tuple(sizes[label] for label in labels[2]), a.dtype)


def _batch(args: Sequence, axes: Sequence, *, labels: Labels) -> tuple[Any, int]:
    new = max(labels[0] + labels[1]) + 1
    batched = (
        x if k is None else (*x[:k], new, *x[k:]) for x, k in zip(labels, axes, strict=False)
    )
    return _contract.bind(*args, labels=(*batched, (new, *labels[2]))), 0


_contract.def_impl(_as_product)
_contract.def_abstract_eval(_shape)
for _platform, _form in ((None, _as_sum), ("cpu", _as_product)):
    mlir.register_lowering(_contract, mlir.lower_fun(_form, False), platform=_platform)
ad.defbilinear(
    _contract,
    lambda ct, a, b, labels: _contract.bind(ct, b, labels=(labels[2], labels[1], labels[0])),
    lambda ct, a, b, labels: _contract.bind(a, ct, labels=(labels[0], labels[2], labels[1])),
)
batching.primitive_batchers[_contract] = _batch
