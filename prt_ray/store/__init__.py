"""The run folder. No other package knows its layout, which docs/results.md describes."""
