"""What runs on a worker: ingest, simulate, solve and score. Every task is safe to repeat."""
