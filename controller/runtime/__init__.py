"""The unit, and the service that drives it on the clock."""
