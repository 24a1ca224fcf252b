"""Priors and bounds on the image. Each prior is a proximal map, which `splitting.py` calls."""
