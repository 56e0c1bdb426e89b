"""Late, corrected, shuffled and back-filled readings, and the replay that puts them in order."""
