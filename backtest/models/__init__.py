"""Worlds: they move the state, mark every contract and list what can happen next."""
