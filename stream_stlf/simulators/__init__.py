"""Feeds to try the service with: history replayed, a synthetic grid, and the faults of real telemetry."""
