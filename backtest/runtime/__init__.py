"""This package runs work on the machine's threads and processes, within its memory."""
