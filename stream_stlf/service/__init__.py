"""The Kafka worker, the Redis store, metrics, HTTP and the embedded servers."""
