"""Frozen terms and cash flows. Nothing here can price."""
