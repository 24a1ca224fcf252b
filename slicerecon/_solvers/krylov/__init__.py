"""Hybrid Krylov methods: the processes, the projected problem, and the loop in `hybrid.py`."""
