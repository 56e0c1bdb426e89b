"""Everything on Kafka: clients, topics, the consumer group's feed, and dead letters."""
