"""Parameter estimation and the promotion gate."""
