"""This package says in sentences what a saved run has shown."""
