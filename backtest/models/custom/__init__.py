"""Worlds that users write: what they write, and how the engine sees it."""
