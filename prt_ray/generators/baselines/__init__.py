"""The methods that the PRT paper compares itself with, and their helpers."""
