"""Catching a wrong description, which otherwise looks like a bad policy.

`description` reads the settings, and `chatter` tries the gains. Each worker plays the `trial`: the
nominal case and a `walk`. If that fails, `search` tries each of the single `changes`, once a run.
"""
