"""Corrections: a file for each step from what a detector measured to line integrals."""
