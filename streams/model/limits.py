"""What armwatch refuses. Together these keep every row and envelope under Kafka's default limit of 1 MB."""

NAME_BYTES = 200
ID_BYTES = 1024
EVENTS_PER_RECORD = 10_000
LABELS_PER_RECORD = 500
ARMS = 20
METRICS = 50
COMPARISONS = 200
RAMP_STEPS = 100
NOTE_LETTERS = 1000
UNDECLARED_EXPERIMENTS = 20_000
