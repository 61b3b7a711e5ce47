"""All of a fit that runs on the host."""
