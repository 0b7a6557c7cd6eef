"""Meshes, graphs and observations: problems whose coupling is sparse but follows no grid."""
