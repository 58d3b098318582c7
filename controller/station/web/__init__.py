"""The page for operators, and the endpoints for monitoring."""
