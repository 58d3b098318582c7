"""The steps of a fit of linear paths, for one output at a time."""
