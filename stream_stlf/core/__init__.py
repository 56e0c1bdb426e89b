"""What every part shares: messages and their codec, the calendar, error measures, and stored state."""
