"""Finding a server's tags, for `browse`."""
