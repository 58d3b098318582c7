"""Linear systems and their responses."""
