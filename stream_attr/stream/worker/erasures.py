"""A worker's part in erasures beside that of its tasks: it keeps the ledger's copy, and deletes outdated tables."""

import asyncio
from functools import partial

from stream_attr.config.model import Config
from stream_attr.errors import RECOVER, LedgerError, StreamError
from stream_attr.ledger.ledger import Ledger
from stream_attr.stream.kafka.erasure_log import LOST_ERASURE
from stream_attr.stream.kafka.failures import is_refusal, is_transient
from stream_attr.stream.plans import Plans
from stream_attr.stream.processors import off_loop
from stream_attr.stream.tables.folders import Folders
from stream_attr.stream.worker.supervisor import Supervisor

_WATCH_SECONDS = 5


async def check_erasures(plans: Plans, ledger: Ledger) -> None:
    """The ledger is read first, since a request reaches it after the topic."""
    missing = await off_loop(partial(plans.erasures.only_in, ledger))
    await plans.refresh()
    for request in missing:
        if request not in plans.erasures:
            if request.shards:
                raise StreamError(f"{LOST_ERASURE} Going on could bring erased users back. {RECOVER}")
            # It was made before the stream's first start.
            await plans.tail.append(request.key, request.encode())


async def watch_erasures(config: Config, plans: Plans, folders: Folders, supervisor: Supervisor) -> None:
    """`erase` may have been killed before it wrote to the ledger, or the ledger restored from an older copy."""

    def copy() -> None:
        # The releaser may be using the worker's own connection.
        with Ledger(config) as ledger:
            plans.erasures.copy_to(ledger)

    copied = 0
    while not supervisor.failure.done():
        try:
            await plans.refresh()
            await folders.delete_outdated(plans.erasures)
            if (count := len(plans.erasures)) > copied:
                await off_loop(copy)
                copied = count
        except Exception as error:
            # The tasks report what is wrong with Kafka or the ledger.
            if not (is_transient(error) or is_refusal(error) or isinstance(error, LedgerError)):
                supervisor.fail(error)
        await asyncio.sleep(_WATCH_SECONDS)
