"""The Faust worker: an ingest agent, a decide agent, and the timer that makes cuts."""
