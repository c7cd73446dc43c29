"""A reflecting edge for the components, where the noise changes too fast for any substep.

Square-root noise is like that near 0. A component there would run away, and its variance would
swamp the others'. In truth the state leaves such a place at once, so its weight goes to the nearest
component that can be stepped.
"""

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from ..._common.trees import either
from ..._math.linalg import matmul
from ..._math.solve.sweep import mapped
from ..._math.tensors.derivatives import taylor
from ..._problem.dynamics import Coefficients
from ..expansion.guard import ramp
from .components import NEGLIGIBLE, Components
from .stepping import defined_at

# The mean square of the noise's relative change over a substep, from which a component gives up
# weight. At twice this it has none left.
_FAST = 0.1
# Each place further along the windows receives this many times less.
_NEARER = 100.0


def reflected(components: Components, now: Coefficients, span: Float[Array, ""]) -> Components:
    """The components, with the weight moved off those that are too fast for a step of `span`."""
    weights, means = components.weights, components.cumulants[0]
    spare = components.heaviest()[0]

    def change(given: tuple) -> Array:
        weight, x = given
        counts = (weight > NEGLIGIBLE) & defined_at(now, x)
        slopes = taylor(now.diffusion, either(counts, x, spare), 1)[1]
        square = span * jnp.abs((slopes * slopes.T).sum())
        return jnp.where(counts & jnp.isfinite(square), square, 0.0)

    changes = mapped(change, (weights, means))
    # What most of the weight has in common is the substep's business, and no edge.
    slow = weights / (_FAST + changes)
    limit = _FAST + 4 * (slow * changes).sum() / slow.sum()
    lost = weights * ramp(changes / limit - 1)
    places = np.arange(len(weights))
    nearness = jnp.asarray(_NEARER ** -np.minimum(np.abs(places[:, None] - places), 8.0))
    kept = weights - lost
    gained = kept * matmul(nearness, lost / matmul(nearness, kept))
    return components.replace(weights=kept + gained)
