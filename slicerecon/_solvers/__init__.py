"""The solve of one slice: Krylov methods, priors, the noise and FBP."""
