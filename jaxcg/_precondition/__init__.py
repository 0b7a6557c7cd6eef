"""The metric in which the rules take their inner products."""
