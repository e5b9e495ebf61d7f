"""The engine's reports as messages, and messages as words for people."""
