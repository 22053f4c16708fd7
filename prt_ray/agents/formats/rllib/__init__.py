"""Checkpoints of RLlib's current API stack, read as data and played without RLlib."""
