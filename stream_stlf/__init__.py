"""Short-term load forecasting that learns from each reading as it arrives."""
