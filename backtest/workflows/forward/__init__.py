"""`forward`: a book and its held hedges, run on from a date in other worlds."""
