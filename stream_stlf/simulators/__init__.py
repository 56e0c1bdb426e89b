"""Historical replay, a synthetic grid, and feed faults."""
