from pathlib import Path

import click

from streams.cli import options
from streams.errors import InputError


@click.command("paper")
@click.option("--out", type=options.FOLDER, default="figures", show_default=True, help="The folder for the figures.")
@click.option("--seed", type=click.IntRange(0), default=0, show_default=True)
@options.config
def command(out: Path, seed: int, config_file: Path | None) -> None:
    """Reproduce the figures of Lindon and Kallus's paper."""
    from streams.offline.plotting import check_can_plot, save

    options.load(config_file)
    try:
        out.mkdir(parents=True, exist_ok=True)
    except OSError as error:
        raise InputError(f"cannot create {out}: {error.strerror}") from None
    check_can_plot(out / "figure.png")

    from monitor._plots import paper

    for name, figure in paper(seed):
        save(figure, out / f"{name}.png")
        click.echo(out / f"{name}.png")
