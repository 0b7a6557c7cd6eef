"""Ill-conditioned problems: what a learned preconditioner and memory gain over the peers."""
