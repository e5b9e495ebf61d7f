"""A fenced broker answers that there are no brokers. That cannot be timed on a real one, so this one pretends."""

import socketserver
import struct
import subprocess
import sys
import threading

import pytest

API_VERSIONS, METADATA = 18, 3
UNSUPPORTED_VERSION, LEADER_NOT_AVAILABLE = 35, 5


class FencedBroker(socketserver.StreamRequestHandler):
    """Speaks version 0 of ApiVersions and version 2 of Metadata. Only a connection's first answer names it."""

    def handle(self):
        self.is_fenced = False
        while size := self.rfile.read(4):
            request = self.rfile.read(int.from_bytes(size))
            key, version, correlation, client_bytes = struct.unpack_from(">hhih", request)
            body = self.versions(version) if key == API_VERSIONS else self.metadata(request[10 + client_bytes :])
            self.wfile.write(struct.pack(">ii", len(body) + 4, correlation) + body)

    def versions(self, asked):
        return struct.pack(">hi6h", UNSUPPORTED_VERSION if asked else 0, 2, API_VERSIONS, 0, 0, METADATA, 0, 2)

    def metadata(self, request):
        host, port = self.server.server_address
        itself = struct.pack(">iih", 1, 1, len(host)) + host.encode() + struct.pack(">ih", port, -1)
        brokers = bytes(4) if self.is_fenced else itself
        self.is_fenced = True
        one_topic = struct.pack(">ih", 1, LEADER_NOT_AVAILABLE) + request[4:] + bytes(5)
        return brokers + struct.pack(">hi", -1, 1) + (one_topic if request[4:] else bytes(4))


@pytest.fixture
def address():
    with socketserver.ThreadingTCPServer(("127.0.0.1", 0), FencedBroker) as server:
        server.daemon_threads = True
        threading.Thread(target=server.serve_forever, daemon=True).start()
        yield "{}:{}".format(*server.server_address)
        server.shutdown()


def test_a_broker_that_knows_of_no_brokers_gives_an_error_and_does_not_abort_the_process(address):
    program = f"""
from streams.config.kafka import Connection
from streams.kafka import stranding, watermarks
from streams.kafka.cluster import Cluster
stranding._EVERY_S, stranding._CONNECT_S, watermarks._ANSWER_S = 0, 1, 1
cluster = Cluster(Connection({address!r}), "x")
cluster.admin
stranding.StrandingCheck(cluster).finds(cluster.producer())
try:
    watermarks.WatermarkReader(cluster, ["events"]).read_afresh()
except watermarks.Unreadable as error:
    print(error)
"""
    done = subprocess.run([sys.executable, "-c", program], capture_output=True, text=True, timeout=60)
    assert (done.returncode, done.stdout[:18]) == (0, "cannot read events"), done.stderr
