"""The common-shock world of Bielecki, Cousin, Crépey and Herbertsson."""
