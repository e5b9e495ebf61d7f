"""What has been said about an experiment, and its record on the experiments topic: JSON with a format version."""

from typing import Annotated, Any

from msgspec import Meta, Struct
from msgspec.structs import replace

from streams.errors import NewerFormat
from streams.model import codec
from streams.model.settings import Settings
from streams.model.time import Duration, Rate, Time

DEFINITION_VERSION = 2


class Definition(Struct, frozen=True):
    """The whole of what has been said about one experiment. The latest replaces all earlier ones."""

    experiment: str
    run: Annotated[int, Meta(ge=1, lt=2**31)]
    settings: Settings
    written_at: Time
    restarted_at: Time | None = None
    ended: bool = False
    filed_steps: int = 0
    """How many of the ramp's steps came from a config file. Commands appended the rest."""

    @property
    def in_force(self) -> Settings:
        """What the run tests. `settings` stays as it was declared, so that the same file still agrees with it."""
        starts = [start for start in (self.settings.start, self.restarted_at) if start is not None]
        return replace(self.settings, start=max(starts, default=None))


class BadDefinition(ValueError):
    """`experiment` is None if the record is a stray, which is about none."""

    def __init__(self, cause: str, experiment: str | None = None) -> None:
        super().__init__(cause)
        self.experiment = experiment


class _Record(Struct):
    version: int
    definition: dict[str, Any]


def encode_definition(definition: Definition) -> bytes:
    return codec.encode({"version": DEFINITION_VERSION, "definition": definition})


def decode_definition(value: bytes | None) -> Definition:
    try:
        record = codec.decode(value or b"", _Record)
    except codec.UNDECODABLE:
        raise BadDefinition("only `armwatch experiments` may write to this topic") from None
    return read_definition(record.definition, record.version)


def read_definition(fields: dict[str, Any], version: int) -> Definition:
    experiment = fields.get("experiment")
    if not isinstance(experiment, str) or not experiment:
        raise BadDefinition("it names no experiment")
    if version > DEFINITION_VERSION:
        raise NewerFormat("an experiment's definition", version, DEFINITION_VERSION)
    try:
        if version == 1:
            fields = fields | {"settings": settings_of_version_1(fields["settings"])}
        return codec.from_plain(fields, Definition)
    except (*codec.UNDECODABLE, LookupError, TypeError, OverflowError) as error:
        raise BadDefinition(str(error)[:300], experiment) from None


def settings_of_version_1(old: dict[str, Any]) -> dict[str, Any]:
    """Version 1 kept weights apart from arms, and durations and rates as numbers."""

    def split(weights: list[float]) -> dict[str, float]:
        return dict(zip(old["arms"], weights, strict=True))

    return old | {
        "arms": split(old["weights"]),
        "ramp": [{"from": Time(step["start"]), "arms": split(step["weights"])} for step in old["ramp"]],
        "baseline": old["baseline"] and Rate(old["baseline"]["events"], old["baseline"]["period"]),
        **{key: Duration(old[key]) for key in ("lateness", "settle")},
        **{key: Time(old[key]) for key in ("start", "until") if old[key] is not None},
    }
