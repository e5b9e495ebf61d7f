"""Reference vectors and real data that are kept beside the checkout. Tests that need them skip without them."""

from pathlib import Path

import pytest

ROOT = Path(__file__).parents[1]


def shared_file(name):
    path = ROOT.parent / "shared" / name
    if not path.exists():
        pytest.skip(f"{name} is not beside the checkout")
    return path
