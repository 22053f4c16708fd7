"""Playing cases: the plain loop, and the lockstep loop that gives its bits faster."""
