from contextlib import suppress
from pathlib import Path

import click

from streams.cli import options
from streams.errors import Failure


@click.command("broker")
@click.option("--port", type=click.IntRange(1, 65534), default=9092, show_default=True, help="It uses the next too.")
@click.option("--dir", "folder", type=options.FOLDER, default="armwatch-state/kafka", show_default=True)
@options.config
def command(port: int, folder: Path, config_file: Path | None) -> None:
    """Run a single-node Apache Kafka on 127.0.0.1."""
    from streams.dev.broker import LocalBroker

    options.load(config_file)
    with suppress(KeyboardInterrupt), LocalBroker(folder, port) as broker:
        click.echo(f"Kafka is ready on {broker.address}. Ctrl-C stops it.")
        broker.process.wait()
        raise Failure(f"Kafka has exited: see {broker.log_file}")
