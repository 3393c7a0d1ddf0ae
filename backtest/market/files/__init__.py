"""Market files as tables of quotes. Nothing here knows a scenario."""
