"""The laws that linearise the plant from its inputs to its outputs."""
