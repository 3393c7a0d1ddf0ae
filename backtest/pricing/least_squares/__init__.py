"""The position whose gains come nearest a target's, in many states at once."""
