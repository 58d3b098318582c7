"""Whether to believe a reading. Nothing here knows a mode or a law."""
