"""Replay of dated market quotes."""
