"""Stepping a planned run along its paths."""
