"""The problem as the user gave it: the functions, traced, the pytree of x, and its domain."""
