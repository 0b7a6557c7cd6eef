"""The run on a GPU: its tests, and races against the peers written in JAX."""
