"""Deciding: from what a file holds, and the flags, to a recipe."""
