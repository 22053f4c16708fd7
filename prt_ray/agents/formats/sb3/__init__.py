"""Checkpoints of Stable-Baselines3 (SB3) and sb3-contrib."""
