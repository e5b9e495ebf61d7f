"""What all other rooms speak of: settings, definitions, messages, limits and time."""
