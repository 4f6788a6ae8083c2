"""Refusing JAX in a forked process, where it would wait for ever on threads that are gone."""

import os
import sys

_used_jax = _inherited_jax = False


def check_not_forked() -> None:
    """Raise in a process that was forked from one in which JAX had started."""
    global _used_jax
    _used_jax = True
    if _inherited_jax:
        raise RuntimeError(
            "This process was forked after JAX had started its threads, so it would hang. "
            'Spawn the workers instead, as with multiprocessing.get_context("spawn").Pool().'
        )


def _note_fork() -> None:
    global _inherited_jax
    # JAX has no public way to ask without starting. If this one goes, only our own use is seen.
    bridge = sys.modules.get("jax._src.xla_bridge")
    _inherited_jax = getattr(bridge, "backends_are_initialized", lambda: _used_jax)()


if hasattr(os, "register_at_fork"):
    os.register_at_fork(after_in_child=_note_fork)
