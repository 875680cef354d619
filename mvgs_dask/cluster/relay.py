"""One call that spreads through a tree of actors, whose results are added on the way back.

The driver then sends and receives one message a pass, however many workers there are.
"""

import asyncio
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np

from mvgs_dask.engine.team import add_up

BRANCHES = 4


class WorkerLost(Exception):
    """An actor and its residuals are gone."""


@dataclass
class Parcel:
    """Dask pickles this in one piece. It would take a tuple apart, at a cost for each item."""

    content: Any


class Member(NamedTuple):
    """An actor whose method `relay` turns a parcel of (below, *arguments) into one of `relayed`."""

    address: str
    key: str


def subtrees(members: Sequence[Member]) -> list[Sequence[Member]]:
    """At most `BRANCHES` even runs, each led by its first member."""
    runs = np.array_split(np.arange(len(members)), BRANCHES)
    return [members[run[0] : run[-1] + 1] for run in runs if len(run)]


async def relayed(own: Callable[..., Any], below: Sequence[Member], *arguments: Any) -> Any:
    """The sum of own(*arguments) here and on all members below, in a fixed order.

    Waiting happens on the worker's event loop, so a lost member never blocks its actors' thread.
    """
    from distributed import get_worker

    worker, loop = get_worker(), asyncio.get_running_loop()
    thread = worker.executors["actor"]
    others = (_ask(worker, tree, arguments) for tree in subtrees(below))
    parts = await asyncio.gather(loop.run_in_executor(thread, own, *arguments), *others)
    return await loop.run_in_executor(thread, add_up, parts)


async def _ask(worker: Any, tree: Sequence[Member], arguments: tuple) -> Any:
    # This is the message of distributed.Actor, which would open a client on every worker.
    from distributed.protocol import to_serialize

    (address, key), below = tree[0], tree[1:]
    sent = [to_serialize(Parcel((below, *arguments)))]
    try:
        reply = await worker.rpc(address).actor_execute(
            function="relay", actor=key, args=sent, kwargs={}
        )
    except (OSError, KeyError):  # the second: a new worker there does not know the actor
        raise WorkerLost(f"{address} does not answer") from None
    if reply["status"] != "OK":
        raise reply["exception"]
    return reply["result"].content
