"""Preconditioners that are learned from Hessian-vector products."""
