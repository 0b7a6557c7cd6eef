"""Choosing a method, compiling it, running it and reporting on it."""
