"""What stored runs show: the report of one, and the diff of two. Neither plays a case."""
