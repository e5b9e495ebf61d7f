from pathlib import Path

import click

from streams.cli import options
from streams.errors import InputError


@click.command("analyze")
@click.argument("file", type=options.FILE)
@click.option(
    "--exposures",
    "exposures_file",
    type=options.FILE,
    help="A file of who got which arm, and when. Events then need only a time and a unit, and no split is declared.",
)
@options.config
@options.layout
@click.option(
    "--exposures-map",
    "exposures_maps",
    multiple=True,
    metavar="FIELD=COLUMN",
    help="As --map, for the exposures alone. Without it, --map serves both files.",
)
@click.option("--exposures-source", metavar="NAME", help="As --source, for the exposures.")
@options.by
@options.as_json
@options.plot
def command(
    file: Path,
    exposures_file: Path | None,
    config_file: Path | None,
    maps: tuple[str, ...],
    source: str | None,
    date_order: str | None,
    time_format: str | None,
    exposures_maps: tuple[str, ...],
    exposures_source: str | None,
    by: tuple[str, ...],
    as_json: bool,
    plot: Path | None,
) -> None:
    """Analyse a file of events, with no Kafka.

    FILE is CSV, JSON Lines, a JSON array or Parquet, gzipped or not.
    """
    from streams.cli.printing import progress
    from streams.cli.results import present
    from streams.offline.backtest import Request
    from streams.offline.files import BY_EXPOSURES, Input, analyze
    from streams.offline.plotting import check_can_plot

    if exposures_file is None and (exposures_maps or exposures_source):
        raise InputError("--exposures-map and --exposures-source need --exposures FILE")
    config = options.load(config_file, beneath=BY_EXPOSURES if exposures_file else {})
    events = Input(file, options.file_layout(config, maps, source, date_order, time_format))
    exposures = None
    if exposures_file:
        own_maps = exposures_maps if exposures_maps or exposures_source else maps
        layout = options.file_layout(config, own_maps, exposures_source, date_order, time_format)
        exposures = Input(exposures_file, layout)
    if plot:
        check_can_plot(plot)
    result = analyze(config, events, exposures, Request(by, plot is not None, progress))
    present(result, as_json, plot)
