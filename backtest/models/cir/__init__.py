"""Kazemi's world: two names with correlated square-root intensities."""
