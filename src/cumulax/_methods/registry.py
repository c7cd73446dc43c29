"""The methods by name. Configs and stored fits find them here."""

from typing import Any

from .expansion.methods import Balanced, SmallNoise, Tracking
from .grid.method import Grid
from .mixture.method import Mixture
from .particles.method import Particles
from .protocol import AbstractMethod

METHODS: dict[str, type[AbstractMethod]] = {
    "tracking": Tracking,
    "small-noise": SmallNoise,
    "balanced": Balanced,
    "mixture": Mixture,
    "grid": Grid,
    "particles": Particles,
}


def described(method: AbstractMethod) -> dict[str, Any] | None:
    """Its name and arguments, or None if it is not registered. JSON holds all but a random key."""
    name = next((name for name, kind in METHODS.items() if type(method) is kind), None)
    return None if name is None else {"name": name, **vars(method)}


def rebuilt(description: dict[str, Any]) -> AbstractMethod:
    arguments = dict(description)
    return METHODS[arguments.pop("name")](**arguments)
