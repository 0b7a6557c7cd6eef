"""The default stop: a small gradient proposes it, and the curvature must confirm it."""
