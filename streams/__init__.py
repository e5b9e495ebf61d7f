"""The armwatch service. Its interface is the command line, the config and the topics: nothing here is public API."""
