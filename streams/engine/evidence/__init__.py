"""From counted events to evidence, stops and clearing."""
