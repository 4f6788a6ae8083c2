"""Refusing JAX in a forked process, where it would wait for ever on threads that are gone."""

import os

from jax._src import xla_bridge

_inherited_jax = False


def check_not_forked() -> None:
    """Raise in a process that was forked from one in which JAX had started."""
    if _inherited_jax:
        raise RuntimeError(
            "This process was forked after JAX had started its threads, so it would hang. "
            'Spawn the workers instead, as with multiprocessing.get_context("spawn").Pool().'
        )


def _note_fork() -> None:
    global _inherited_jax
    # JAX has no public way to ask without starting. If this one goes, every fork is refused.
    _inherited_jax = getattr(xla_bridge, "backends_are_initialized", lambda: True)()


if hasattr(os, "register_at_fork"):
    os.register_at_fork(after_in_child=_note_fork)
