"""Hazard curves, loss distributions and copulas."""
