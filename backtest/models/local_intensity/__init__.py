"""A chain on the default count whose intensity is a free function of count and time."""
