"""Whether a success can be trusted: valleys, regressions, saddles and flat directions."""
