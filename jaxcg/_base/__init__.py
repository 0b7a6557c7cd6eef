"""Vectors, pytrees, checks and statuses, which know nothing of minimisation."""
