"""This package answers for one date: its prices, hedges, risks and calibration."""
