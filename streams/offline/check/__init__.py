"""What `armwatch check` looks at. Start reading at `inspection.py`."""
