"""Frey and Backhaus's world: a Markov chain with spread and contagion risk."""
