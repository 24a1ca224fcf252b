"""Starting or reaching a cluster, and what its workers have."""
