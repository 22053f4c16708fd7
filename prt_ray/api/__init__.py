"""The Python interface, for notebooks, scripts and test suites."""
