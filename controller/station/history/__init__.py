"""Every sample and event, in SQLite."""
