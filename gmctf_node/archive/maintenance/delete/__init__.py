"""Remove instances for good."""
