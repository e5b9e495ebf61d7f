"""Clients, topics and offsets. Nothing here knows Faust."""
