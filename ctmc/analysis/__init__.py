"""The front doors, level truncation, and results."""
