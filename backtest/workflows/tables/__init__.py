"""This package turns the chunks of a finished run into the tables that are saved."""
