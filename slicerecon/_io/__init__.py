"""Reading: which files make an input, and what they hold and claim."""
