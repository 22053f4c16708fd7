"""What to run: validated settings, and the files that they name."""
