"""One reader for market tables, as people save them."""
