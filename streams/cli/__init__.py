"""The command line: wiring and printing only. Each command imports what it needs as it runs, so `--help` is quick."""

import importlib
import os
import pkgutil
import signal
import sys
from typing import NoReturn

import click

from streams.cli import commands
from streams.errors import Failure, InputError
from streams.model.text import printable


@click.group(context_settings={"help_option_names": ["-h", "--help"], "max_content_width": 110})
@click.version_option(package_name="armwatch")
def armwatch() -> None:
    """Stops harmful A/B experiments, with an anytime-valid Poisson test on adverse events in Kafka."""


for _found in pkgutil.iter_modules(commands.__path__):
    armwatch.add_command(importlib.import_module(f"{commands.__name__}.{_found.name}").command)


def main() -> None:
    signal.signal(signal.SIGTERM, signal.default_int_handler)  # so that it cleans up as Ctrl-C does
    for stream in sys.stdout, sys.stderr:
        stream.reconfigure(errors="backslashreplace")  # type: ignore[union-attr]
    try:
        armwatch(prog_name="armwatch")
    except InputError as error:
        _leave(2, error)
    except Failure as error:
        _leave(1, error)
    except Exception as error:
        from confluent_kafka import KafkaException

        from streams.kafka.cluster import explain

        if not isinstance(error, KafkaException):
            raise
        _leave(1, Failure(f"Kafka: {explain(error)}"))


def _leave(code: int, error: Exception) -> NoReturn:
    click.echo("\n".join(map(printable, f"armwatch: {error}".split("\n"))), err=True)
    sys.stdout.flush()
    os._exit(code)  # a Kafka client that is still trying would hold up an ordinary exit
