"""`python -m backtest`."""

from backtest.cli.main import main

main()
