"""The state estimator of the `observer` law."""
