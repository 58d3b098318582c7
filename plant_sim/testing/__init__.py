"""Hardware-in-the-loop tests with pytest. Only the fixture `loopwright`, and what it offers, is public."""
