"""One word for a rollout controller. `stop` is only ever a real decision of the current run."""

from streams.output.figures import Json


def verdict(status: Json | None, *, current: bool) -> str:
    """`current` is false if the status is of a run that has since been restarted or ended."""
    if status is None or not current or status["state"] == "ended":
        return "unknown"
    if not status["shadow"] and any(not stop["shadow"] for stop in status["stops"]):
        return "stop"
    if status["stale"]:
        return "stale"
    # Harm that was found before the run left shadow is no order to roll back, and no reason to go on either.
    return "continue" if status["shadow"] or status["state"] == "watching" else "hold"
