"""A column of times to microseconds."""

import warnings
from collections.abc import Sequence

import numpy as np

from streams.model.arrays import Ints
from streams.model.time import LATEST, MILLISECOND, SECOND


def parse_alike(values: Sequence[object]) -> Ints | None:
    """What `parse_time` gives for each value, quickly, if all are valid and of one common shape. Otherwise None."""
    try:
        if values and type(values[0]) is str:
            times = _parse_utc_texts(values)  # type: ignore[arg-type]
        elif set(map(type, values)) == {int}:
            numbers = np.array(values, np.int64)
            scale = np.where(numbers < 10**11, SECOND, np.where(numbers < 10**14, MILLISECOND, 1))
            times = np.where(numbers < 10**17, numbers * scale, numbers // 1000) if numbers.min() >= 0 else numbers
        else:
            return None
    except (TypeError, ValueError, OverflowError, UserWarning):
        return None
    return times if times.min() >= 0 and times.max() < LATEST else None


def _parse_utc_texts(texts: Sequence[str]) -> Ints:
    width, lines = len(texts[0]), "\n".join(texts).encode("ascii") + b"\n"
    letters = np.frombuffer(lines, np.uint8).reshape(len(texts), width + 1)
    # With no line break but those put in here, and each of them in the last column, all texts are of one width.
    if (
        width < 20
        or np.count_nonzero(letters == ord("\n")) != len(texts)
        or (letters[:, [10, -2, -1]] != list(b"TZ\n")).any()
    ):
        raise ValueError
    with warnings.catch_warnings(action="error"):
        return letters[:, :-2].copy().view(f"S{width - 1}").ravel().astype("datetime64[us]").view(np.int64)
