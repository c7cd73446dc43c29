import jax.numpy as jnp
from .._tensors.evaluate import rates


def guarded_rates(templates, derivatives, observed):
    return rates(templates.system.plan(observed), derivatives, templates.tensors), jnp.zeros(())
