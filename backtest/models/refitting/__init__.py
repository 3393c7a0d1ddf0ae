"""Models of a hedger's own, fitted to the quotes of the moment."""
