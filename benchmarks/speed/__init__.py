"""`make bench`: armwatch and its peers in turn, on one real broker."""
