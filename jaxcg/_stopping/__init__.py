"""The default stop: a small gradient proposes it, and Newton's step decides."""
