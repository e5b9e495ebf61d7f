"""Finds the expressions of a mapping that read nothing, and the likely cure of each.

An expression gives null for a wrong path and for any error, so without this a mistake looks like a quiet topic.
"""

import re
from collections.abc import Iterator, Sequence
from dataclasses import dataclass, field
from typing import Any, NamedTuple

import msgspec

from streams.ingest.expressions import Expression, from_json, truths
from streams.ingest.labels import NAMES
from streams.ingest.sources import Source
from streams.ingest.syntax import Path, nodes_in
from streams.model.names import nearest

_EXAMPLES = 50
_DEEPEST = 6
_MOST_KEYS = 200
_BARE_KEY = re.compile(r"[A-Za-z_][A-Za-z0-9_]*")


class Finding(NamedTuple):
    message: str
    is_error: bool
    """If not, it may be as intended: a `where` for rare events can well keep none of a sample."""


@dataclass
class _Trial:
    source: Source
    key: str
    tried: int = 0
    has_value: bool = False
    has_kept: bool = False
    examples: list[Any] = field(default_factory=list)
    seen_paths: set[Path] = field(default_factory=set)


class Audit:
    def __init__(self) -> None:
        self._trials: dict[tuple[str, str], _Trial] = {}

    def note(self, source: Source, key: str, documents: Sequence[Any], results: Sequence[Any]) -> None:
        trial = self._trials.setdefault((source.name, key), _Trial(source, key))
        if trial.has_kept:
            return
        trial.tried += len(results)
        trial.has_value |= any(each is not None for each in results)
        trial.has_kept = any(truths(results)) if key in ("where", "each") else trial.has_value
        trial.examples += documents[: _EXAMPLES - len(trial.examples)]
        for path in set(source.compiled[key].paths) - trial.seen_paths:
            if any(each is not None for each in Expression(written(path))(documents)):
                trial.seen_paths.add(path)

    def findings(self) -> list[Finding]:
        return [_finding(trial) for trial in self._trials.values() if trial.tried and not trial.has_kept]


def written(path: Path) -> str:
    """As JMESPath."""
    return ".".join(key if _BARE_KEY.fullmatch(key) else msgspec.json.encode(key).decode() for key in path) or "@"


def paths_of(documents: Sequence[Any]) -> dict[str, Path]:
    """Every path that has a value in the first few documents, by the expression that reads it."""
    return {text: path for document in documents[:_EXAMPLES] for text, path in _paths_within(document, "", ())}


def nearest_path(path: Path, known: dict[str, Path]) -> str | None:
    """The expression that was probably meant: the same last key in another place, or else a near spelling."""
    last_key = re.sub(r"\W|_", "", path[-1].casefold())
    moved = [text for text, own in known.items() if re.sub(r"\W|_", "", own[-1].casefold()) == last_key]
    whole = [text for text, own in known.items() if ".".join(own) == ".".join(path)]
    return nearest(written(path), whole or moved, 0) or nearest(written(path), known)


def _paths_within(document: object, prefix: str, at: Path) -> Iterator[tuple[str, Path]]:
    if isinstance(document, str) and document.startswith("{") and prefix:
        document, prefix = from_json(document), f"from_json({prefix})"
    if not isinstance(document, dict) or len(at) >= _DEEPEST:
        return
    for key, value in list(document.items())[:_MOST_KEYS]:
        if value is not None and isinstance(key, str) and key != "_record":
            text = f"{prefix}.{written((key,))}".removeprefix(".")
            yield text, (*at, key)
            yield from _paths_within(value, text, (*at, key))


def _finding(trial: _Trial) -> Finding:
    expression = trial.source.compiled[trial.key]
    absent = [path for path in expression.paths if path and path not in trial.seen_paths]
    if trial.has_value:
        # One comparison with a field that no record has can never come true.
        is_error = bool(absent) and expression.tree["type"] == "comparator"
        effect = f"keeps none of {trial.tried} records"
    else:
        is_error = not (trial.source.join and trial.key in ("experiment", "arm", "assignments"))
        effect = f"gives nothing in any of {trial.tried} records"
    cure = _cure(trial, expression, absent)
    return Finding(f'sources.{trial.source.name}.{trial.key}: "{expression.text}" {effect}{cure}', is_error)


def _cure(trial: _Trial, expression: Expression, absent: list[Path]) -> str:
    if not absent:
        failure = next(filter(None, map(expression.failure_on, trial.examples)), None)
        return (f": {failure}" if failure else "") + _type_cure(expression)
    known = paths_of(trial.examples)
    cures = []
    if near := nearest_path(absent[0], known):
        cures.append(f"did you mean `{near}`?")
    if len(absent[0]) == 1 and (trial.key in NAMES or (trial.key == "where" and absent[0] != expression.paths[0])):
        cures.append(f"text that is not a field needs inner quotes, as in \"'{absent[0][0]}'\"")
    if not near and (top := [text for text, path in known.items() if len(path) == 1]):
        cures.append(f"the records have {', '.join(top[:20])}")
    return "; ".join([f": there is no field `{written(absent[0])}`", *cures])


def _type_cure(expression: Expression) -> str:
    for node in nodes_in(expression.tree):
        if node["type"] == "comparator" and type(node["children"][1].get("value")) in (int, float):
            return "; if the number is written as text, use to_number()"
    return ""
