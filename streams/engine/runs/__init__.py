"""Which run an event belongs to, and whether it counts there."""
