"""A step test through a running controller's station."""
