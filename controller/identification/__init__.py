"""Models from records: `identify`."""
