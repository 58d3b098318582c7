"""Hardware-in-the-loop tests with pytest."""
