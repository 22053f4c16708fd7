"""Triage: from the failures of a run to their clusters and smallest causes."""
