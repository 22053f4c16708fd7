"""Playing cases on Ray. No other package imports it, and importing this one does not yet."""
