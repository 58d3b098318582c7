"""Getting a loop from nothing to Auto: inspection, step tests, identification and tuning."""
