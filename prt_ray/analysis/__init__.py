"""Making sense of stored results. Nothing here plays a case or runs a subject's code."""
