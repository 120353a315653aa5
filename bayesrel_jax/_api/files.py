from bayesrel_jax.files.read import read_events, read_lifetimes

__all__ = ["read_events", "read_lifetimes"]
