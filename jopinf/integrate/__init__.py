"""From a model to its states over time."""
