"""Total variation, Huber's prior and bounds on the image."""
