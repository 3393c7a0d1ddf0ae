"""Planning a run: who hedges what, on which dates, with which contracts."""
