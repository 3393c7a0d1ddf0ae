"""Builders of each kind of world from a scenario."""
