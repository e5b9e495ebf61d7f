"""A shard as a deterministic fold: envelopes and cuts go in, changed rows and reports come out.

No I/O and no clock. Every time and duration is a whole number of microseconds; times count from the Unix epoch.
"""
