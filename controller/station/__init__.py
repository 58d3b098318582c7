"""The operators' side, in a process of its own so that nothing here can delay a cycle."""
