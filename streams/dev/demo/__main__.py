"""The demo's flag file and traffic alone, for the Compose file: `python -m streams.dev.demo BROKER FLAG_FILE`."""

import sys
import threading
from pathlib import Path

from streams.config.file import DEFAULT_TOPIC, Config
from streams.config.kafka import Connection
from streams.dev.demo.flag import write_flag
from streams.dev.demo.traffic import HARMFUL, send_traffic
from streams.kafka.cluster import Cluster
from streams.kafka.topics import ensure_event_topics

cluster = Cluster(Connection(sys.argv[1]), Config.name)
flag_file = Path(sys.argv[2])
if not flag_file.exists():
    write_flag(flag_file, HARMFUL)
ensure_event_topics(cluster, [DEFAULT_TOPIC])
send_traffic(cluster, threading.Event())
