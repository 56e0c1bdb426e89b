"""How meters get into a partition: from Redis, from Kafka, or from another partition."""
