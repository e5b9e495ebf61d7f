"""Each module is one `evidence.Guard`, with the state that it keeps in the run's row."""
