"""Worlds that start from a history's market and book on one date."""

from backtest.scenario.dated_worlds.building import SCRIPT, DatedWorld, world_on

__all__ = ["SCRIPT", "DatedWorld", "world_on"]
