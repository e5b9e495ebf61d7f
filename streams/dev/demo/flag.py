"""A real flagd file, and what users get from it."""

import json
from collections import Counter
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from importlib.util import find_spec
from pathlib import Path

USERS = 1000
Served = Callable[[], Counter[str]]


def write_flag(path: Path, name: str) -> None:
    flag = {
        "state": "ENABLED",
        "variants": {"control": "control", "treatment": "treatment"},
        "defaultVariant": "control",
        "targeting": {"fractional": [["control", 50], ["treatment", 50]]},
    }
    path.write_text(json.dumps({"flags": {name: flag}}, indent=2))


def describe(served: Counter[str]) -> str:
    return ", ".join(f"{count} {arm}" for arm, count in sorted(served.items()))


@contextmanager
def ask_openfeature(path: Path, name: str) -> Iterator[Served | None]:
    """Gives the function that says how many users get each arm now, or None if the SDK is not installed."""
    if find_spec("openfeature") is None or find_spec("openfeature.contrib") is None:
        yield None
        return
    from openfeature import api
    from openfeature.contrib.provider.flagd import FlagdProvider
    from openfeature.contrib.provider.flagd.config import ResolverType
    from openfeature.evaluation_context import EvaluationContext

    api.set_provider_and_wait(FlagdProvider(resolver_type=ResolverType.FILE, offline_flag_source_path=str(path)))
    client = api.get_client()
    users = [EvaluationContext(f"user-{number}") for number in range(USERS)]
    try:
        yield lambda: Counter(client.get_string_value(name, "no answer", user) for user in users)
    finally:
        api.shutdown()
