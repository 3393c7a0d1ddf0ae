"""Reading and writing saved runs."""
