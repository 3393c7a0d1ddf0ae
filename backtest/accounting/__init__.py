"""Gains, hedge errors, their attribution and their statistics."""
