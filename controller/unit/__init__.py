"""The unit: its cycle, modes, handshake, outputs and shedding. Numbers in, numbers out."""
