"""`analyze` and `replay`: the worker's engine, with all input arriving at once."""
