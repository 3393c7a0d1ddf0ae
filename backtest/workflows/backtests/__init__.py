"""This package leads a run, a sweep or a simulation from its scenario to its results."""
