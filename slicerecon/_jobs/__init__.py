"""What runs in the client: plan, resume, dispatch and watch."""
