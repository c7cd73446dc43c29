"""Choosing between the kernel and XLA."""

from typing import Literal, NamedTuple, get_args

Backend = Literal["auto", "kernel", "xla"]


class Choice(NamedTuple):
    """Which backend runs, and why."""

    backend: str
    reason: str


def check_backend(backend: object) -> None:
    if backend not in get_args(Backend):
        raise ValueError(f'`backend` must be "auto", "kernel" or "xla", not {backend!r}.')
