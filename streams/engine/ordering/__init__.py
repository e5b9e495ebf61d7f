"""When an event may be counted, and in what order."""
