"""Regression, selection, the nested loop, tuning, refinement and the posterior."""
