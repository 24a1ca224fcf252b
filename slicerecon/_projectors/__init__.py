"""Projector pairs: a forward and a back projector, and their two transposes."""
