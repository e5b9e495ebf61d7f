"""Gives each arrived item to its run, or else tallies or rejects it. Nothing leaves here without a trace."""

from collections import defaultdict

import numpy as np

from streams.engine.events import EXPOSURE, make_events, route
from streams.engine.log import Label, Skipped, Subject, Unusable
from streams.engine.ordering.inbox import Arrived
from streams.engine.reports import Reject, Tallies
from streams.engine.runs.registry import RunRegistry
from streams.engine.runs.run import Run
from streams.model.arrays import Ints, Structs, join

_SET_ASIDE = -1
_MOST_ROUTES = 50_000  # a producer may put anything in `metric`
_TOO_MANY = Unusable("too_many_experiments", "too many undeclared experiments are open: declare this one")


class Admission:
    def __init__(self, registry: RunRegistry, tallies: Tallies) -> None:
        self._registry, self._tallies = registry, tallies
        self._routes: dict[Label, int] = {}
        self._endings = registry.endings

    def admit(self, batch: list[Arrived], now: int, horizon: int, rejects: list[Reject]) -> dict[int, Structs]:
        """The events that are to wait, by their run's lateness."""
        if self._endings != self._registry.endings or len(self._routes) > _MOST_ROUTES:
            self._endings, self._routes = self._registry.endings, {}
        routes = np.concatenate([self._route_all(arrived, now, rejects) for arrived in batch])
        items = join([arrived.items for arrived in batch])
        self._tally("read", "items", len(items))

        too_old = (items["stamp"] < horizon) & (routes != _SET_ASIDE)
        for run, count in self._runs(routes[too_old]):
            run.screen.ignore("before_start", count)
            self._registry.touch(run)
        waits = (routes != _SET_ASIDE) & ~too_old
        if not waits.all():
            routes, items = routes[waits], items.compress(waits)

        slots_by_lateness = defaultdict(list)
        for run, count in self._runs(routes):
            run.waiting, run.last_arrival = run.waiting + count, now
            self._registry.touch(run, report=False)
            slots_by_lateness[run.settings.lateness_us].append(run.slot)
        events = make_events(routes, items, now)
        if len(slots_by_lateness) == 1:
            return dict.fromkeys(slots_by_lateness, events)
        return {late: events.compress(np.isin(events["slot"], slots)) for late, slots in slots_by_lateness.items()}

    def _runs(self, routes: Ints) -> list[tuple[Run, int]]:
        slots, counts = np.unique(routes >> 32, return_counts=True)
        return [
            (self._registry.by_slot[slot], count) for slot, count in zip(slots.tolist(), counts.tolist(), strict=True)
        ]

    def _route_all(self, arrived: Arrived, now: int, rejects: list[Reject]) -> Ints:
        known = self._routes.get
        routes, labels = np.array([known(label, _SET_ASIDE) for label in arrived.labels]), arrived.items["label"]
        if routes.min() > _SET_ASIDE:
            return np.asarray(routes[labels])
        counts, unusable = np.bincount(labels, minlength=len(routes)), {}
        for index in ((routes == _SET_ASIDE) & (counts > 0)).nonzero()[0].tolist():
            fate = self._fate(arrived.labels[index], int(counts[index]), now)
            if isinstance(fate, int):
                routes[index] = self._routes[arrived.labels[index]] = fate
            elif fate is not None:
                unusable[index] = fate
                self._tally("rejected", fate.reason, int(counts[index]))
        if unusable:
            for label, offset in arrived.items[["label", "offset"]][np.isin(labels, list(unusable))].tolist():
                rejects.append(Reject(unusable[label].reason, unusable[label].detail, *arrived.source, offset))
        return np.asarray(routes[labels])

    def _fate(self, label: Label, count: int, now: int) -> int | Unusable | None:
        """A route, a reason to reject, or None once the items have been tallied."""
        if isinstance(label, Unusable):
            return None if label.is_echo else label
        if isinstance(label, Subject):
            if label.experiment is None or label.arm is None:
                return Unusable("missing_arm", "there is no `arm`, and no key of the form experiment:arm")
            run = self._registry.find(label.experiment, now)
            if isinstance(run, Run):
                return self._fate_in(run, label, count, now)
            if run == _TOO_MANY.reason:
                return _TOO_MANY
            self._tally("ignored", run, count)
        elif isinstance(label, Skipped):
            self._tally("ignored", label.reason, count)
        return None

    def _fate_in(self, run: Run, subject: Subject, count: int, now: int) -> int | Unusable | None:
        assert subject.arm is not None
        arms, metrics = run.settings.arms, run.settings.metrics
        if subject.arm in arms and (subject.exposure or not metrics or subject.metric in metrics):
            metric = EXPOSURE if subject.exposure else metrics.index(subject.metric) if metrics else 0
            return route(run.slot, arms.index(subject.arm), metric)
        run.last_arrival = now
        self._registry.touch(run)
        if subject.arm in arms:
            run.screen.ignore("other_metric", count)
            return None
        run.note_unknown_arm(subject.arm, count)
        return Unusable("unknown_arm", f"experiment {run.experiment!r} has no such arm; its status names it")

    def _tally(self, group: str, reason: str, count: int) -> None:
        totals = self._tallies.setdefault(group, {})
        totals[reason] = totals.get(reason, 0) + count
