"""Single loops, and the blocks that they are made of."""
