from pathlib import Path

import click

from streams.cli import options


@click.command("analyze")
@click.argument("file", type=options.FILE)
@options.config
@options.layout
@options.as_json
@options.plot
def command(
    file: Path,
    config_file: Path | None,
    maps: tuple[str, ...],
    source: str | None,
    date_order: str | None,
    as_json: bool,
    plot: Path | None,
) -> None:
    """Analyse a file of events, with no Kafka.

    FILE is CSV, JSON Lines, a JSON array or Parquet, gzipped or not.
    """
    from streams.cli.printing import progress
    from streams.cli.results import present
    from streams.ingest.files.events import BadRows
    from streams.offline.analyze import analyze
    from streams.offline.plotting import check_can_plot

    config, bad = options.load(config_file), BadRows()
    layout = options.file_layout(config, maps, source, date_order)
    if plot:
        check_can_plot(plot)
    with progress("Reading") as on_progress:
        result = analyze(file, layout, config, bad, on_progress, keep_traces=plot is not None)
    bad.log()
    present(result, as_json, plot)
