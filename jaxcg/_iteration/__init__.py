"""The one iteration, as pure functions of a setup and a state."""
