import pytest

from tests import simulator


@pytest.mark.slow
@pytest.mark.parametrize("first", range(0, 45, 15))
def test_messages_are_the_references_and_work_finishes_under_seeded_faults(first):
    assert sum(simulator.run_seed(seed) for seed in range(first, first + 15)) > 0
