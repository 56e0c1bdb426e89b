"""The models of the papers that are not default members, each beside its training."""
