"""Benchmarks. `python -m bench` measures speed and memory; `bench/accuracy.py` measures errors."""
