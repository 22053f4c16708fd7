"""Showing a run to people: in a terminal, a log or a notebook."""
