"""A ROM as C, or as an FMU."""
