import asyncio

from streams.worker.ownership import Ownership


class SlowToLeave:
    def __init__(self, history, may_leave):
        self.history = history
        self.may_leave = may_leave

    async def run(self):
        self.history.append("opened")
        try:
            await asyncio.Event().wait()
        finally:
            await self.may_leave.wait()
            self.history.append("closed")


async def let_tasks_run():
    for _ in range(10):
        await asyncio.sleep(0)


def test_a_shard_that_comes_back_twice_while_its_first_owner_is_closing_is_not_opened_until_then():
    async def rebalance():
        history, failures, may_leave = [], [], asyncio.Event()
        ownership = Ownership(lambda _: SlowToLeave(history, may_leave), failures.append)
        for shards in {0}, set(), {0}, set(), {0}:
            ownership.assign(shards)
            await let_tasks_run()
        assert history == ["opened"]
        may_leave.set()
        await let_tasks_run()
        assert history == ["opened", "closed", "opened"]
        await ownership.release_all()
        assert (history, failures) == (["opened", "closed"] * 2, [])

    asyncio.run(rebalance())


def test_a_shard_that_stays_through_a_rebalance_keeps_its_owner():
    async def rebalance():
        may_leave = asyncio.Event()
        may_leave.set()
        ownership = Ownership(lambda _: SlowToLeave([], may_leave), print)
        ownership.assign({0, 1})
        before = ownership.owners
        ownership.assign({1, 2})
        assert (ownership.owners.keys(), ownership.owners[1]) == ({1, 2}, before[1])

    asyncio.run(rebalance())
