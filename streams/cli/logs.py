"""The log, on standard error."""

import logging
import os
import time

from streams.model.text import printable

# They report every retry of an outage. armwatch says once what matters, and whatever is fatal reaches it as an error.
_CHATTY = ("aiokafka", "faust", "mode", "librdkafka", "matplotlib", "streams.worker.faust_patches")


class _Formatter(logging.Formatter):
    converter = time.gmtime  # type: ignore[assignment]

    def formatMessage(self, record: logging.LogRecord) -> str:
        return printable(super().formatMessage(record))


def _is_not_aiokafkas(record: logging.LogRecord) -> bool:
    """It leaves failed tasks behind at a rebalance, which asyncio would report with a traceback."""
    return not (record.exc_info and type(record.exc_info[1]).__module__.startswith("aiokafka"))


def start_logging(*, service: bool = False) -> None:
    """A service's lines carry the time and the level."""
    handler = logging.StreamHandler()
    layout = "%(asctime)s %(levelname)s %(message)s" if service else "%(message)s"
    handler.setFormatter(_Formatter(layout, "%Y-%m-%dT%H:%M:%SZ"))
    logging.basicConfig(handlers=[handler], level=logging.WARNING, force=True)
    logging.getLogger("streams").setLevel(logging.INFO)
    logging.getLogger("asyncio").addFilter(_is_not_aiokafkas)
    # Never DEBUG, at which aiokafka prints its login requests.
    level = logging.INFO if os.environ.get("ARMWATCH_VERBOSE") else logging.CRITICAL + 1
    for name in _CHATTY:
        logging.getLogger(name).setLevel(level)
