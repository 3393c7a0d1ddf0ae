"""Events, the clock, the strategy protocol and the loop that joins them."""
