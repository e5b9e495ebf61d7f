"""Whether each action works, and whether each flag divides its users as the experiment declares."""

import math
from collections.abc import Mapping

from streams.actions.base import ActionFailed, BaseAction, build_actions
from streams.actions.variants import Shares
from streams.config.file import Config
from streams.errors import InputError
from streams.model.settings import Settings
from streams.offline.check.report import Report

_ROUNDING = 0.03  # so that 33, 33 and 34% pass for equal weights


def check_actions(config: Config, stored: Mapping[str, Settings], now: int, report: Report) -> None:
    declared = {**stored, **config.experiments}
    for name, action in build_actions(config).items():
        users = {experiment: settings for experiment, settings in declared.items() if name in settings.actions}
        try:
            action.check_secrets()
            report.actions[name] = action.check(list(users.values()))
            for experiment, settings in users.items():
                _compare_split(action, experiment, [settings, stored.get(experiment, settings)], now, report)
        except (ActionFailed, InputError) as error:
            report.problems.append(f"action {name}: {error}")


def _compare_split(action: BaseAction, experiment: str, versions: list[Settings], now: int, report: Report) -> None:
    """`versions` are the file's settings and the stored ones, which commands may have ramped since."""
    settings = versions[0]
    served = action.shares(settings) if settings.has_weights and not settings.baseline else None
    if served is None or any(_agree(served, _declared_shares(each, now)) for each in versions):
        return
    message = (
        f"the flag {settings.flag!r} serves {_percentages(served)}, but the weights of {experiment!r} say "
        f"{_percentages(_declared_shares(settings, now))}; declare the true split, or set "
        'assignment = "exposures" and give only the names of the arms'
    )
    # An arm that is not served may not have been launched yet, or may have been stopped.
    misleads = settings.assignment == "events" and all(served.values())
    (report.problems if misleads else report.warnings).append(message)


def _declared_shares(settings: Settings, now: int) -> Shares:
    weights = settings.weights_in(settings.phase_at(now))
    return {arm: weight / sum(weights) for arm, weight in zip(settings.arms, weights, strict=True)}


def _agree(served: Shares, declared: Shares) -> bool:
    return all(math.isclose(share, declared.get(arm, 0), rel_tol=_ROUNDING) for arm, share in served.items())


def _percentages(shares: Shares) -> str:
    return ", ".join(f"{arm} {100 * share:.3g}%" for arm, share in shares.items())
