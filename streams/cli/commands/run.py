from contextlib import ExitStack, suppress
from functools import partial
from pathlib import Path

import click

from streams.cli import options
from streams.errors import InputError


@click.command("run")
@options.kafka
@options.topics
@click.option("--state-dir", type=options.FOLDER, default="armwatch-state", show_default=True, help="For RocksDB.")
@click.option("--http", metavar="HOST:PORT", help="Serve the dashboard, verdicts and metrics there.")
@click.option("--local", is_flag=True, help="Start a local Kafka too, on 127.0.0.1:9092 or on the port of --broker.")
def command(
    config_file: Path | None,
    broker: str | None,
    name: str | None,
    topics: tuple[str, ...],
    state_dir: Path,
    http: str | None,
    local: bool,
) -> None:
    """Run a worker. Start more with the same name to scale out."""
    with suppress(KeyboardInterrupt), ExitStack() as stack:
        from streams.cli.logs import start_logging
        from streams.dev.broker import HOST, LocalBroker
        from streams.worker.process import run_worker

        config = options.load(config_file, broker, name, topics)
        if local:
            config = options.load(config_file, config.kafka.broker or f"{HOST}:9092", name, topics)
        start_logging(service=True)
        cluster = options.connect(config)
        on_start = None
        if http:
            from streams.web.server import listen, serve

            on_start = partial(serve, listen(http), cluster, config.http.token.reveal() if config.http.token else None)
        if local:
            host, _, port = ",".join(cluster.addresses).rpartition(":")
            if host not in (HOST, "localhost"):
                raise InputError(f"--local starts Kafka on {HOST}, but the broker is given as {config.kafka.broker}")
            stack.enter_context(LocalBroker(state_dir / "kafka", int(port)))
        run_worker(cluster, config, state_dir, on_start, on_exit=stack.close)
