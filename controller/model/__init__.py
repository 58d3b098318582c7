"""A process as equations, and what can be derived from them. Time is in seconds throughout."""
