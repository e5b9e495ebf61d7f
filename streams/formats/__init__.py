"""Records, files and config in; messages out. Nothing here talks to Kafka."""
