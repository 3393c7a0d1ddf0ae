"""The bundled scenario files and their made-up data."""
