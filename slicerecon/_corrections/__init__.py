"""Applying: pure functions from what a detector measured to line integrals."""
