"""What a strategy sees, and how it answers."""
