"""Total variation, Huber's prior and non-negativity."""
