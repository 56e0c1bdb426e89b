"""`stlf ingest`: from the messages of a foreign topic, through a mapping, to the topic of readings."""
