"""Getting a loop from nothing to Auto: `check`, `accept`, and the files of `init`, `identify` and `tune`."""
