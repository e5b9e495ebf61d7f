from __future__ import annotations

import re
from pathlib import Path
from typing import TYPE_CHECKING, Any

import click

from streams.cli import options
from streams.errors import InputError

if TYPE_CHECKING:
    from streams.model.settings import Settings

_UNITS_S = {"days": 86_400, "h": 3600, "min": 60, "s": 1}


@click.command("plan")
@click.option("--rate", metavar="N/UNIT", help="Adverse events in both arms together if nothing is wrong, as 30/min.")
@click.option("--split", metavar="C/T", help="Traffic in control and in the treatment, as 95/5.")
@click.option("--harm", "harms", multiple=True, help="A rate ratio such as 1.5, or a rise such as 50%.")
@click.option("--alpha", type=float)
@click.option("--phi", type=float)
@click.option("--margin", type=float)
@click.option("--experiment", metavar="NAME", help="Start from this experiment of the config, not from its defaults.")
@options.config
@options.as_json
def command(
    rate: str | None,
    split: str | None,
    harms: tuple[str, ...],
    experiment: str | None,
    config_file: Path | None,
    as_json: bool,
    **overrides: float | None,
) -> None:
    """Say how many events, and how long, it takes to catch a harm."""
    from streams.cli.printing import console, print_json, say, table
    from streams.config.experiments import read_settings
    from streams.model import codec
    from streams.model.names import suggest
    from streams.model.time import parse_rate
    from streams.model.validation import at_key

    config = options.load(config_file)
    if experiment is not None and experiment not in config.experiments:
        raise InputError(f"the config has no experiment {experiment!r}{suggest(experiment, config.experiments)}")
    given = {key: value for key, value in overrides.items() if value is not None}
    settings = read_settings(
        codec.to_plain(config.experiments.get(experiment or "", config.defaults)) | given, "settings", {}
    )
    if settings.baseline:
        raise InputError("plan is for experiments with a control, and this one has a baseline")
    control, treatment = _split(split) if split else (settings.weights_in(0)[0], min(settings.weights_in(0)[1:]))
    if not (control and treatment):
        raise InputError("both arms need some traffic: give --split")
    with at_key("--rate"):
        events, period = parse_rate(rate) if rate else (0, 1)
    ratios = [_harm(text) for text in harms] or [1.1, 1.25, 1.5, 2, 5]
    plans = [each for harm in ratios for each in _plans(harm, treatment / control, events / period * 1e6, settings)]
    if as_json:
        print_json(plans)
        return
    say(f"Until a stop, with a {control:g}/{treatment:g} split and alpha {settings.alpha_each:.3g}:")
    headings = ["median events", "90% within", *(["median time", "90% within "] if rate else [])]
    console().print(table(["rate ratio", "rule", *headings, ""], map(_row, plans), headings))


def _plans(harm: float, ratio: float, per_second: float, settings: Settings) -> list[dict[str, Any]]:
    import monitor
    from monitor import rules

    plans, within_margin = [], harm <= 1 + settings.margin
    terms: dict[str, Any] = {"alpha": settings.alpha_each, "phi": settings.phi, "margin": settings.margin}
    for rule in rules.NAMES[:2]:
        events = [None, None] if within_margin else monitor.events_to_stop(harm, ratio=ratio, rule=rule, **terms)
        harmed = per_second * (1 + ratio * harm) / (1 + ratio)
        why = "no worse than the margin allows" if within_margin else "not caught reliably in 10 million events"
        plans.append(
            {
                "rate_ratio": harm,
                "rule": rule,
                "events": dict(zip(["median", "p90"], events, strict=True)),
                "seconds": {key: n and n / harmed for key, n in zip(["median", "p90"], events, strict=True) if harmed},
                "note": None if all(events) else f"too small to catch: {why}",
            }
        )
    return plans


def _row(plan: dict[str, Any]) -> list[str]:
    events = [f"{count:,}" if count else "-" for count in plan["events"].values()]
    times = [_span(seconds) if seconds else "-" for seconds in plan["seconds"].values()]
    return [f"{plan['rate_ratio']:g}", plan["rule"], *events, *times, plan["note"] or ""]


def _span(seconds: float) -> str:
    name, unit = next(((name, unit) for name, unit in _UNITS_S.items() if seconds >= 2 * unit), ("s", 1))
    return f"{seconds / unit:,.1f} {name}"


def _split(text: str) -> tuple[float, float]:
    match = re.fullmatch(r"(\d{1,6}(?:\.\d{1,6})?)[/:,](\d{1,6}(?:\.\d{1,6})?)", text.replace(" ", ""))
    if not match:
        raise InputError(f"--split {text}: write control's share and then the treatment's, as 95/5")
    return float(match[1]), float(match[2])


def _harm(text: str) -> float:
    match = re.fullmatch(r"\+?(\d{1,4}(?:\.\d+)?)(%|x|)", text.strip())
    harm = 0.0 if not match else 1 + float(match[1]) / 100 if match[2] == "%" else float(match[1])
    if harm < 1:
        raise InputError(f"--harm {text}: write a rate ratio of at least 1, such as 1.5, or a rise such as 50%")
    return harm
