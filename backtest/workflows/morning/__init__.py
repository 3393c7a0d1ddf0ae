"""The morning sheet: one book on one date, with its risk, its P&L and the trades to do."""
