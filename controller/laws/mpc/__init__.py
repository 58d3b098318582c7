"""Model predictive control: a steady-state target, then a quadratic program for the moves that lead there."""
