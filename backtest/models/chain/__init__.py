"""Markov chains on the number of defaults, of which contagion and local intensity are two."""
