"""Three Apache Kafka nodes, each a broker and a controller, with three replicas of everything and two kept in sync.

Every link to a controller passes through a proxy, so that a node can be cut off from the controllers while clients
and the other brokers still reach it.
"""

import itertools
import json
import selectors
import socket
import threading
from concurrent.futures import ThreadPoolExecutor
from contextlib import ExitStack, contextmanager, suppress

from confluent_kafka import KafkaException

from streams.config.kafka import Connection
from streams.dev.broker import HOST, QUICK_START, LocalBroker, free_port, new_cluster_id
from streams.kafka.cluster import Cluster
from tests.rig import wait_for

NODES = (1, 2, 3)
_SMALL = ("-Xmx320m", QUICK_START)
_SETTINGS = {
    "default.replication.factor": "3",
    "min.insync.replicas": "2",
    "offsets.topic.replication.factor": "3",
    "transaction.state.log.replication.factor": "3",
    "transaction.state.log.min.isr": "2",
    "transaction.state.log.num.partitions": "3",
    "num.network.threads": "2",
    "num.io.threads": "4",
    "log.cleaner.backoff.ms": "2000",
    "leader.imbalance.check.interval.seconds": "15",  # so that a broker that has been away soon leads again
}


class Proxy:
    """Passes TCP on to a port of this machine. While frozen it keeps connections open, and passes nothing."""

    def __init__(self, target_port):
        self._target = HOST, target_port
        self._server = socket.create_server((HOST, 0))
        self.port = self._server.getsockname()[1]
        self.flowing = threading.Event()
        self.flowing.set()
        threading.Thread(target=self._accept, daemon=True).start()

    def close(self):
        self._server.shutdown(socket.SHUT_RDWR)
        self._server.close()

    def _accept(self):
        with suppress(OSError):
            while True:
                threading.Thread(target=self._relay, args=[self._server.accept()[0]], daemon=True).start()

    def _relay(self, near):
        with suppress(OSError), near, socket.create_connection(self._target) as far, selectors.PollSelector() as ready:
            ready.register(near, selectors.EVENT_READ, far)
            ready.register(far, selectors.EVENT_READ, near)
            while True:
                for key, _ in ready.select():
                    self.flowing.wait()
                    if not (data := key.fileobj.recv(65_536)):
                        return
                    key.data.sendall(data)


class ThreeBrokers(ExitStack):
    def __init__(self, folder):
        super().__init__()
        first_port, cluster_id = free_port(2 * len(NODES)), new_cluster_id()
        ports = {node: first_port + 2 * index for index, node in enumerate(NODES)}
        self._links = {(near, far): Proxy(ports[far] + 1) for near, far in itertools.product(NODES, NODES)}
        self.nodes = {
            node: LocalBroker(
                folder / f"node-{node}", ports[node], self._settings(node), cluster_id=cluster_id, java_options=_SMALL
            )
            for node in NODES
        }
        self.address = ",".join(node.address for node in self.nodes.values())

    def __enter__(self):
        for link in self._links.values():
            self.callback(link.close)
        for node in NODES:
            self.callback(self.kill, node)
        with ExitStack() as undo, ThreadPoolExecutor() as pool:
            undo.callback(self.close)
            list(pool.map(LocalBroker.start, self.nodes.values()))
            undo.pop_all()
        return self

    def kill(self, node):
        if process := getattr(self.nodes[node], "process", None):
            process.kill()
        self.nodes[node].stop()

    def shut_down(self, node):
        """Cleanly: it hands its partitions over first."""
        self.nodes[node].process.terminate()
        self.nodes[node].process.wait(120)
        self.nodes[node].stop()

    def start(self, node):
        self.nodes[node].start()

    @contextmanager
    def cut_off(self, node):
        links = [link for ends, link in self._links.items() if node in ends]
        for link in links:
            link.flowing.clear()
        try:
            yield
        finally:
            for link in links:
                link.flowing.set()

    def partitions(self, through=None):
        """Every partition's metadata by (topic, index), as one broker has it. Empty if that does not answer."""
        client = Cluster(Connection(self.nodes[through].address if through else self.address), "rig").producer()
        try:
            topics = client.list_topics(timeout=5).topics
        except KafkaException:
            return {}
        return {(name, index): each for name, topic in topics.items() for index, each in topic.partitions.items()}

    def leader(self, topic, partition=0):
        found = wait_for(lambda: self.partitions().get((topic, partition)), f"a leader for {topic}")
        return found.leader

    def is_replaced(self, node, as_seen_by):
        partitions = self.partitions(as_seen_by).values()
        return bool(partitions) and all(each.leader != node for each in partitions)

    def active_controller(self):
        """Clients are told of a random broker in its place, so this reads which has won the latest election."""
        states = [node.log_file.parent / "data/__cluster_metadata-0/quorum-state" for node in self.nodes.values()]
        return max((each["leaderEpoch"], each["leaderId"]) for each in map(_read_json, states))[1]

    def wait_until_whole(self):
        def is_whole():
            views = [self.partitions(node) for node in NODES]
            return all(view and all(len(each.isrs) == len(each.replicas) for each in view.values()) for view in views)

        wait_for(is_whole, "every replica to be in sync", 180)

    def _settings(self, node):
        voters = ",".join(f"{far}@{HOST}:{self._links[node, far].port}" for far in NODES)
        return _SETTINGS | {"node.id": str(node), "controller.quorum.voters": voters}


def _read_json(path):
    return json.loads(path.read_text())
