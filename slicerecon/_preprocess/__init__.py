"""Corrections: a file for each, from what a detector measured to line integrals."""
