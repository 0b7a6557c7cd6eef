"""The SciPy front end."""
