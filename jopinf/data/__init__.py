"""Trajectories, time derivatives, scaling and lifting, POD."""
