"""Users' text files, and the values that they write in them."""
