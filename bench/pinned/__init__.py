"""The gradients that `auto` takes, beside those that the last release took."""
