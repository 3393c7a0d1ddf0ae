"""A backtester for dynamic hedges of CDO and index tranches."""
