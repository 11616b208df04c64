"""Linear algebra that does not know which problem calls it."""
