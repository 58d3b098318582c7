"""Control laws. `base` says what one is, and `registry` lists the types."""
