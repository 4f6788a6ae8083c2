from contextlib import contextmanager

import jax


@contextmanager
def compilations():
    """A list that gains an item for each function that JAX lowers, in any thread."""
    seen = []

    def record(name, *_, **details):
        if name.endswith("jaxpr_to_mlir_module_duration"):
            seen.append(details)

    jax.monitoring.register_event_duration_secs_listener(record)
    try:
        yield seen
    finally:
        jax.monitoring.unregister_event_duration_listener(record)
