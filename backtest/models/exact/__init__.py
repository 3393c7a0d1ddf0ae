"""What a finite chain lets us solve for: covariances between dates, and the best hedges."""
