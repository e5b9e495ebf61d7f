"""What people have said of each experiment, and what has become of it."""
