"""Records and files in, envelopes out. Nothing here talks to Kafka."""
