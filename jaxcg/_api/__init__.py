"""The front ends: their arguments and their conventions."""
