"""Simulated users, who meet an experiment and sometimes crash."""

import csv

import numpy as np

START_S = 1_773_478_800  # 2026-03-14 09:00 UTC
PLATFORMS = "android", "ios", "web"


def crashes(count=300, harm=1.0, seed=0, experiment="exp"):
    """Events that name their arm, at 50/50, a second apart. `harm` is a ratio, or one for each platform."""
    rng = np.random.default_rng(seed)
    ratios = np.broadcast_to(harm, len(PLATFORMS))
    rates = np.concatenate([np.ones(len(PLATFORMS)), ratios])
    return [
        {
            "experiment": experiment,
            "arm": "treatment" if cell >= len(PLATFORMS) else "control",
            "time": START_S + number,
            "id": f"e{number}",
            "unit": f"u{number}",
            "platform": PLATFORMS[cell % len(PLATFORMS)],
        }
        for number, cell in enumerate(rng.choice(len(rates), count, p=rates / rates.sum()).tolist())
    ]


def ramp(harms, visits=8000, users=3000, seed=0, percents=(1, 5, 25, 50)):
    """Exposures, and crashes that name only a user. `harms` gives each experiment's ratio, as in `crashes`."""
    rng = np.random.default_rng(seed)
    who = rng.integers(users, size=visits)
    share = np.repeat(percents, -(-visits // len(percents)))[:visits] / 100
    risk = np.full(visits, 0.04)
    exposures = []
    for experiment, harm in harms.items():
        is_treated = rng.random(users)[who] < share
        risk *= np.where(is_treated, np.broadcast_to(harm, len(PLATFORMS))[who % len(PLATFORMS)], 1)
        exposures += [
            {"experiment": experiment, "arm": "treatment" if treated else "control", "time": at, "unit": f"u{user}"}
            for at, user, treated in zip(range(START_S, START_S + visits), who.tolist(), is_treated, strict=True)
        ]
    events = [
        {"time": START_S + visit + 0.5, "unit": f"u{who[visit]}", "platform": PLATFORMS[who[visit] % len(PLATFORMS)]}
        for visit in (rng.random(visits) < risk).nonzero()[0].tolist()
    ]
    return events, exposures


def write_csv(path, rows, names=None):
    """`names` gives other names to columns."""
    with path.open("w", newline="") as file:
        writer = csv.writer(file)
        writer.writerow([(names or {}).get(key, key) for key in rows[0]])
        writer.writerows(row.values() for row in rows)
    return path
