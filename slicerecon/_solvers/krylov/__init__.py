"""Krylov processes, their rules, and the loop, which is in `hybrid.py`."""
