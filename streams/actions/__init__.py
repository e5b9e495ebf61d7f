"""`armwatch act`: from a decision to a flag that is off, and a person who knows."""
