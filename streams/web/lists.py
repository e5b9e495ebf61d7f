"""The routes that list. A page is a plain array, and its `Link` header leads to the next."""

from bisect import bisect_right
from contextlib import suppress
from functools import partial
from itertools import islice
from typing import NamedTuple

from aiohttp import web

from streams.errors import InputError
from streams.model import codec
from streams.model.messages import Decision
from streams.model.time import parse_time
from streams.web.exchange import JSON, limit_of, link_to_next, reply
from streams.web.site import Site
from streams.web.snapshot import Snapshot

LONGEST_PAGE = 1000


class _Page(NamedTuple):
    items: bytes
    """As JSON, with commas between them."""
    more_after: str | None


async def list_statuses(site: Site, request: web.Request) -> web.StreamResponse:
    """With no `limit` it gives them all, but still a page at a time, so a slow reader holds only one in memory."""
    next_page = partial(_page, "all" in request.query, limit_of(request, LONGEST_PAGE))
    page = await site.with_snapshot(partial(next_page, request.query.get("after", "")))
    if page.more_after is None or "limit" in request.query:
        headers = link_to_next(request, page.more_after) if page.more_after else None
        return web.Response(body=b"[%b]" % page.items, content_type=JSON, headers=headers)
    response = web.StreamResponse(headers={"Content-Type": JSON})
    with suppress(ConnectionError):
        await response.prepare(request)
        await response.write(b"[" + page.items)
        while page.more_after is not None:
            page = await site.with_snapshot(partial(next_page, page.more_after))
            await response.write(page.items and b"," + page.items)
        await response.write(b"]")
    return response


async def list_decisions(site: Site, request: web.Request) -> web.Response:
    limit = limit_of(request, LONGEST_PAGE)
    view = site.informed_view()
    with view.lock:
        decisions = dict(view.decisions)
    later = _after(decisions, request.query.get("after", ""))
    headers = link_to_next(request, later[limit - 1].id) if len(later) > limit else None
    return reply(later[:limit], headers=headers)


def _page(with_ended: bool, limit: int, after: str, snapshot: Snapshot) -> _Page:
    statuses = snapshot.statuses
    start = bisect_right(statuses, after, key=lambda status: status.experiment)
    wanted = (at for at in range(start, len(statuses)) if with_ended or statuses[at].state != "ended")
    chosen = list(islice(wanted, limit))
    encoded = snapshot.derived(_encoded)
    is_last = next(wanted, None) is None
    return _Page(b",".join(encoded[at] for at in chosen), None if is_last else statuses[chosen[-1]].experiment)


def _encoded(snapshot: Snapshot) -> list[bytes]:
    return [codec.encode(status) for status in snapshot.statuses]


def _after(decisions: dict[str, Decision], mark: str) -> list[Decision]:
    """Only an id is sure to miss nothing: a decision has its event's time, so times need not rise along the topic."""
    ordered = list(decisions.values())
    if not mark:
        return ordered
    if mark in decisions:
        return ordered[list(decisions).index(mark) + 1 :]
    try:
        time = parse_time(mark)
    except ValueError:
        raise InputError("after: it is neither a time nor the id of a decision that this worker has read") from None
    return [decision for decision in ordered if decision.time > time]
