"""From a digest to records, on a vehicle or on shore."""

from collections.abc import Iterator
from typing import Any, NamedTuple

from auvspde import Refused
from auvspde.formats.export import KEPT
from auvspde_service.mission.mission import MAX_SOURCES, Mission
from auvspde_service.mission.records import Part, SenderRecord, Withdrawal, WithdrawalRecord
from auvspde_service.mission.samples import OLD_DIGEST, SampleRows
from auvspde_service.mission.senders import Sender, ids_of, measurements_in, overlaps
from auvspde_service.mission.variable import Variable
from auvspde_service.protocol import digest, digest_v1

_ROUNDING_SECONDS = 2e-3


class Opened(NamedTuple):
    """`news` is to be applied first. Each of `items` is for `Mission.admit`."""

    source: str
    news: SenderRecord | None
    items: list[tuple[dict[str, Any], Part | None]]


def open_digest(mission: Mission, data: bytes, name: str | None, default_name: str) -> Opened:
    """`name` is this daemon's, if it was given one. Raises `Refused`."""
    sites = [variable.site for variable in mission.variables]
    if digest_v1.recognises(data):
        source, measurements = digest_v1.decode(data, sites)
        opened, is_own = Opened(source, None, [(each, None) for each in measurements]), False
    else:
        heading, withdrawn, records, is_full = digest.decode(data, sites)
        is_own = (heading.source, heading.mission) == (default_name, mission.id)
        sources = {source for source, _ in mission.senders} | {heading.source}
        if len(sources) > MAX_SOURCES:
            raise Refused("too_many_sources", f"a mission has at most {MAX_SOURCES} other sources")
        news = mission.senders.news_in(mission.clock, heading, withdrawn)
        heading = news.heading if news else mission.senders[heading[:2]].heading
        names = [site.variable for site in sites]
        items = measurements_in(records, is_full, heading, names, sites[0].step_seconds)
        opened = Opened(heading.source, news, list(items))
    if is_own or opened.source == name:
        raise Refused("own_digest", f"the digest has this daemon's own name, {opened.source!r}")
    return opened


def displacements(mission: Mission, source: str | None = None) -> Iterator[WithdrawalRecord]:
    """What takes out the records that no longer stand: those of one source, or of all.

    On a vehicle, those that have left the window stay. Their sender counts them as `stranded`.
    """
    for sender in mission.senders.values():
        if source in (None, sender.heading.source):
            sender.stranded = 0
            for variable in mission.variables:
                for withdrawal in _fallen(mission.samples.rows, sender, variable):
                    yield WithdrawalRecord(mission.clock, withdrawal, variable.name)


def _fallen(table: SampleRows, sender: Sender, variable: Variable) -> Iterator[Withdrawal]:
    heading, is_of_variable = sender.heading, table["variable"] == variable.index
    rows = table[is_of_variable & (table["sender"] == sender.number)]
    is_kept, is_in_reach = rows["flag"] == KEPT, variable.can_take_back(rows)
    is_withdrawn, is_replaced = sender.fallen(rows, variable.index)
    stranded = rows[(is_withdrawn | is_replaced) & is_kept & ~is_in_reach]
    sender.stranded += len(stranded)
    # An average that cannot be taken out goes on standing for its samples.
    is_replaced |= overlaps(rows, stranded["first"], stranded["last"]) & ~is_withdrawn
    for is_replacement, has_fallen in enumerate((is_withdrawn, is_replaced)):
        if ids := ids_of(rows[has_fallen & is_kept & is_in_reach], heading.mission):
            yield Withdrawal(ids=ids, source=heading.source, is_replacement=bool(is_replacement))

    # After an upgrade, a vehicle may send again what it had sent in version 1.
    old = table[is_of_variable & (table["sender"] == OLD_DIGEST) & (table["flag"] == KEPT)]
    if len(old) and len(rows) and heading.origin is not None:
        first = heading.origin + float(rows["elapsed"].min()) - _ROUNDING_SECONDS
        last = heading.origin + float(rows["elapsed"].max()) + _ROUNDING_SECONDS
        withdrawal = Withdrawal(
            first_time=first, last_time=last, source=heading.source, is_replacement=True
        )
        if (variable.named_by(withdrawal, old) & variable.can_take_back(old)).any():
            yield withdrawal
