"""Hybrid Krylov solvers, which see a projector pair and nothing else."""
