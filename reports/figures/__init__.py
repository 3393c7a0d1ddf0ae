"""This package draws the still figures, with matplotlib."""
