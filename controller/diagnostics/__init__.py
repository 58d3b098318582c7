"""Takes samples and returns findings: a law that is losing its loop, or an instrument that misleads it."""
