"""l1, manifold and carry, each beside the tool that a user would otherwise take."""
