"""The read-only HTTP routes and the dashboard. They know only what is on the output topics."""
