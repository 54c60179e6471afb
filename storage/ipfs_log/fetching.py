"""Deciding what to ask a peer for, and taking in its answers."""

from collections import Counter
from collections.abc import Iterable, Mapping, Sequence
from dataclasses import dataclass, field
from typing import NamedTuple
from weakref import WeakKeyDictionary

from ...protocol import cbor
from ...protocol.errors import Invalid
from ...protocol.fields import split
from ...protocol.ipfs_log import cid, messages
from ...protocol.ipfs_log.entry import Entry
from ...protocol.ipfs_log.graph import KEY_SIZE, MAX_UNCONFIRMED_CLOCK, cid_in, clock_in, key_of
from ...protocol.ipfs_log.manifest import Manifest
from ...protocol.ipfs_log.messages import Header, Offer, Request, WireSpan
from ...protocol.ipfs_log.summary import MAX_SIZE, Span, size_of
from ...protocol.ipfs_log.verifier import Verified
from ...protocol.ranges import EVERYTHING, NOTHING, Ranges
from ..feed import Claim, Want
from .beyond import drop_beyond, note_beyond
from .log import Log
from .spans import finer_spans

_HEADS_KEPT = 64 * messages.MAX_OFFERED_HEADS
_FAR = 64  # entries behind a peer, from which a transfer may well be cut short
_FOCUS_ANSWERS = 16  # whole answers that finer spans outlive, in case their peer comes back
_GROUNDWORK = 32  # answers without entries that pass for progress, until an entry comes


class Checked(NamedTuple):
    header: Header
    content: Verified | Manifest


@dataclass
class Errand:
    """What a request was for, and how far its answer has got."""

    request: Request
    offer: Offer
    clocks: Ranges = NOTHING
    spans: Sequence[Span] = ()
    skipped: int = 0
    """How many of `spans` the request leaves out."""
    credentials: Mapping[bytes, bytes] = field(default_factory=dict)
    """What the request says is held, and so the parts may leave out."""
    is_done: bool = False
    is_sound: bool = True
    """Whether everything sent so far could be used."""
    previous: Entry | None = None


@dataclass
class _Notes:
    """What one peer's answers said of one of its offers. It is never held against another peer."""

    rewrites: int
    settled: Ranges = NOTHING
    """The clocks in which it has nothing more to give."""
    floor: bytes | None = None
    """Once spans were cut for it: the key below which they have been worked through."""
    is_unreached: bool = False
    """Whether it couldn't lead up to its own newest head."""
    asked: frozenset[bytes] = frozenset()
    """Heads of ours that it was asked about."""
    vouched: frozenset[bytes] = frozenset()
    """Those of them that it holds."""


class Fetcher:
    def __init__(self, log: Log) -> None:
        self._log = log
        self._selection: tuple[Ranges, int | None] = (EVERYTHING, None)
        self._anchors: dict[int, int] = {}
        """By `last`, a clock from which that many verified entries are held."""
        self._hints: dict[int, int] = {}
        """By `last`, the clock that a peer says will do, until it has been tried."""
        self.sought: dict[bytes, Verified | None] = {}
        """Entries asked for by CID, and each one that has come."""
        self._seekers: Counter[bytes] = Counter()
        self._has: dict[bytes, bool] = {}
        """For old heads of peers: whether the index or the entry shows no need to fetch them."""
        self._wrong: set[bytes] = set()
        """Those of `_has` that aren't held, but have a wrong clock."""
        self._notes: WeakKeyDictionary[Offer, _Notes] = WeakKeyDictionary()
        self._groundwork_left = _GROUNDWORK
        self._focus_left = 0
        self._rewrites = log.rewrites
        log.on_added = self._note_added

    # Instant

    def select(self, wanted: Ranges, last: int | None) -> None:
        self._selection = (wanted, last)

    def start_seeking(self, name: bytes) -> None:
        self._seekers[name] += 1

    def stop_seeking(self, name: bytes) -> None:
        self._seekers -= Counter([name])
        if name not in self._seekers:
            self.sought.pop(name, None)

    @property
    def is_whole(self) -> bool:
        """An imported log's entries may have no clock but what their whole ancestry gives."""
        manifest = self._log.holdings.manifest
        return self._log.layout.whole or (manifest is not None and manifest.creator is None)

    @property
    def wanted(self) -> Ranges:
        wanted, last = self._selection
        if self.is_whole:
            return EVERYTHING
        anchor = None if last is None else self._hints.get(last, self.anchor(last))
        return wanted if anchor is None else wanted | Ranges.span(anchor)

    def anchor(self, last: int) -> int | None:
        top = self._log.holdings.known.stop
        if not top or last in self._hints:
            return None
        # Each clock has an entry, so `last` clocks are enough. Fewer may have proved to be.
        return self._anchors.get(last, max(0, top - last))

    def is_behind(self, offer: Offer) -> bool:
        holdings, wanted = self._log.holdings, self.wanted
        if holdings.manifest is None:
            return offer.manifest
        return (
            not offer.grants <= holdings.credentials.grant_ids
            or self._is_longer(offer)
            or not all(self._verdicts(offer, wanted))
            or (offer.more_heads and offer.have > holdings.have and wanted == EVERYTHING)
        )

    def is_held_by(self, offer: Offer, ranges: Ranges) -> bool:
        holdings = self._log.holdings
        is_subset = (
            holdings.totals.gap is None
            and not offer.more_heads
            and all(self._verdicts(offer, EVERYTHING))
            and self._wrong.isdisjoint(offer.heads)
        )
        return holdings.is_held_by(offer, ranges, self._notes_on(offer).vouched, is_subset)

    def plan(self, offer: Offer, taken: Claim) -> Want | None:
        def want(request: Request, *subject: bytes) -> Want | None:
            key = (request.ask, *subject)
            if key in taken.keys:
                return None
            return Want(cbor.encode(request), Claim(keys=frozenset([key])), Errand(request, offer))

        holdings, wanted, last = self._log.holdings, self.wanted, self._selection[1]
        if holdings.manifest is None:
            return want(Request("manifest")) if offer.manifest else None
        held_grants = holdings.credentials.grant_ids
        if not offer.grants <= held_grants:
            listed = b"".join(sorted(held_grants & offer.grants))
            if found := want(Request("grants", grants=listed)):
                return found
        if not offer.heads:
            return None
        for name, arrived in list(self.sought.items()):
            if not arrived and (found := want(Request("path", entry=name), name)):
                return found
        if self._needs_newest(offer, wanted) and (found := want(Request("newest", last=last))):
            return found
        verdicts = self._verdicts(offer, wanted)
        if None in verdicts and False not in verdicts:
            # Only a locked method may look in the index, and `store` is one.
            return want(Request("nothing"), offer.fingerprint)
        clocks = wanted - taken.ranges
        if clocks & offer.clocks and self._may_give(offer, clocks):
            return self._want_entries(offer, clocks)
        unsure = holdings.cut_off_heads.difference(offer.heads)
        if offer.complete and unsure - self._notes_on(offer).asked and not holdings.lacks(wanted):
            # So that `is_held_by` can tell whether the peer's heads lead down to these.
            return want(Request("held", heads=b"".join(sorted(unsure))), offer.fingerprint)
        return None

    def _notes_on(self, offer: Offer) -> _Notes:
        notes = self._notes.get(offer)
        is_current = notes is not None and notes.rewrites == self._log.rewrites
        return notes if notes and is_current else _Notes(self._log.rewrites)

    def _is_longer(self, offer: Offer) -> bool:
        top = self._log.holdings.known.stop
        return any(clock_in(head) >= top and not self._has.get(head) for head in offer.heads[:1])

    def _needs_newest(self, offer: Offer, wanted: Ranges) -> bool:
        """Without it, a copy that stops short would take itself for complete."""
        if self.is_whole or not self._is_longer(offer):
            return False
        holdings, head = self._log.holdings, offer.heads[0]
        lead = min(offer.have - holdings.have, clock_in(head) - holdings.known.stop)
        is_far = lead >= _FAR and not self._notes_on(offer).is_unreached
        return clock_in(head) not in wanted or is_far

    def _verdicts(self, offer: Offer, clocks: Ranges) -> set[bool | None]:
        """Whether the peer's heads in `clocks` are held, with None for those not looked up."""
        holdings = self._log.holdings
        has = self._has if self._rewrites == self._log.rewrites else {}
        listed = {head: holdings.holds(head) for head in offer.heads if clock_in(head) in clocks}
        return {held or has.get(head, held) for head, held in listed.items()}

    def _may_give(self, offer: Offer, clocks: Ranges) -> bool:
        holdings = self._log.holdings
        if offer.fingerprint == holdings.offer.fingerprint:
            return False
        if False in self._verdicts(offer, clocks):
            return True
        is_closed = holdings.totals.gap is None
        if is_closed and not offer.more_heads and all(self._verdicts(offer, EVERYTHING)):
            return False  # all that the peer has is under its heads, and so is here
        if offer.complete and (clocks & offer.clocks) - holdings.totals.clocks:
            return True
        return bool((clocks & offer.clocks) - self._notes_on(offer).settled)

    def _want_entries(self, offer: Offer, clocks: Ranges) -> Want:
        """Claims all of `clocks`: two peers asked at once would both send what they share."""
        holdings = self._log.holdings
        if len(clocks.edges) > 2 * messages.MAX_ASKED_RANGES:
            clocks |= Ranges.span(clocks.edges[2 * messages.MAX_ASKED_RANGES - 2], clocks.stop)
        spans = holdings.spans
        skipped = int(spans[1:2] != () and spans[1].start == self._notes_on(offer).floor)
        request = Request(
            "entries",
            clocks=list(clocks.edges),
            spans=[WireSpan.of(span) for span in spans[skipped:]],
            credentials=holdings.credentials.id,
        )
        errand = Errand(request, offer, clocks, spans, skipped, holdings.credentials.blocks)
        return Want(cbor.encode(request), Claim(clocks), errand)

    # In any thread

    def check(self, errand: Errand, part: memoryview) -> Checked:
        header, blocks = messages.read_part(part)
        if errand.request.ask != "manifest":
            return Checked(header, self._log.verifier.verify(blocks, errand.credentials))
        if [name for name, _ in blocks] != [self._log.id]:
            raise Invalid("asked for the manifest, the peer sent something else")
        return Checked(header, self._log.read_manifest(blocks[0][1]))

    # Locked

    def store(self, errand: Errand, parts: Sequence[Checked]) -> bool:
        self._forget_if_rewritten()
        verified = Verified([], {})
        header = Header()
        for header, content in parts:
            if errand.is_done:
                raise Invalid("the peer went on after the end of its answer")
            errand.is_done = header.done
            if isinstance(content, Manifest):
                return self._log.start(content)
            verified.entries.extend(content.entries)
            verified.credentials.update(content.credentials)
        match errand.request.ask:
            case "entries":
                return self._store_entries(errand, verified, header)
            case "path":
                return self._follow_path(errand, verified)
            case "newest":
                return self._store_newest(errand, verified, header)
        if verified.entries:
            raise Invalid("the peer sent entries that weren't asked for")
        if errand.request.ask == "nothing":
            return self._look_up(errand.offer) and self._is_groundwork()
        if errand.request.ask == "held":
            notes = self._keep_notes(errand.offer)
            notes.asked = frozenset(split(errand.request.heads, KEY_SIZE, "a list of heads"))
            notes.vouched = frozenset(split(header.held, KEY_SIZE, "a list of heads"))
            return self._is_groundwork()
        before = self._log.holdings.credentials
        self._log.add(verified, self._log.layout.may_dangle)
        return self._log.holdings.credentials is not before

    def _store_entries(self, errand: Errand, verified: Verified, header: Header) -> bool:
        offer, clocks = errand.offer, errand.clocks

        def may_dangle(clock: int, confirmed: bool) -> bool:
            """Only if the peer couldn't have sent the parent, or wasn't asked to."""
            if self.is_whole or not (confirmed or clock < MAX_UNCONFIRMED_CLOCK):
                return False
            if not offer.complete:
                return True
            return not clocks.covers(0 if confirmed else clock - 1, clock)

        claimed = [entry.clock for entry in verified.entries if entry.clock is not None]
        if clocks != EVERYTHING and not all(clock in clocks for clock in claimed):
            raise Invalid("the peer sent entries that weren't asked for")
        beyond = self._log.holdings.beyond
        placement = self._log.add(verified, may_dangle)
        if beyond and not self._log.holdings.beyond:
            drop_beyond(self._log)
        self._forget_if_rewritten()
        if placement.wrong and offer.complete:  # a partial copy may not be able to tell
            raise Invalid(next(iter(placement.wrong.values())))
        if wrong := set(offer.heads) & placement.wrong.keys():
            self._wrong = (self._wrong & self._has.keys()) | wrong
            self._remember(dict.fromkeys(wrong, True))
        errand.is_sound &= not placement.early
        progressed = bool(placement.placed)
        if not header.done:
            return progressed
        if header.differing:
            self._refine(errand, header.differing)
            return progressed or self._is_groundwork()
        self._settle(errand)
        self._try_hints()
        return progressed

    def _is_groundwork(self) -> bool:
        """Comparing takes a few answers without entries, but a liar could give them for ever."""
        self._groundwork_left -= 1
        return self._groundwork_left >= 0

    def _keep_notes(self, offer: Offer) -> _Notes:
        notes = self._notes[offer] = self._notes_on(offer)
        return notes

    def _refine(self, errand: Errand, differing: list[int]) -> None:
        positions = {at + errand.skipped for at in differing}
        if any(at >= len(errand.spans) or errand.spans[at].ids is not None for at in positions):
            raise Invalid("the peer compared a span that had no fingerprint")
        spans, floor = finer_spans(self._log.catalog, errand.spans, positions)
        self._log.focus(spans if size_of(spans) <= MAX_SIZE else None)
        self._focus_left = _FOCUS_ANSWERS
        if floor or not errand.skipped:
            self._keep_notes(errand.offer).floor = floor

    def _settle(self, errand: Errand) -> None:
        offer, notes = errand.offer, self._keep_notes(errand.offer)
        if self._log.is_focused:
            self._focus_left -= 1
            # Beside a partial copy, the same spans will differ next time.
            if self._focus_left <= 0 or (notes.floor is not None and offer.complete):
                self._log.focus(None)
        notes.floor = None
        beyond = self._log.holdings.beyond
        if beyond and beyond in offer.heads and clock_in(beyond) in errand.clocks:
            notes.is_unreached = True
            drop_beyond(self._log)
        self._look_up(offer)
        if errand.is_sound:
            notes.settled |= errand.clocks

    def _try_hints(self) -> None:
        for last in self._hints:
            for key in self._log.catalog.newest(1, skip=last - 1):
                self._anchors = {last: max(clock_in(key), self._log.holdings.known.stop - last)}
        self._hints = {}

    def _look_up(self, offer: Offer) -> bool:
        holdings = self._log.holdings
        unsure = [h for h in offer.heads if h not in self._has and holdings.holds(h) is None]
        held = self._log.catalog.clocks({cid_in(head) for head in unsure})
        self._remember({head: cid_in(head) in held for head in unsure})
        return bool(unsure)

    def _store_newest(self, errand: Errand, verified: Verified, header: Header) -> bool:
        if len(verified.entries) > 1:
            raise Invalid("asked for its newest entry, the peer sent several")
        if not verified.entries:
            return False
        last, clock = errand.request.last, verified.entries[0].clock or 0
        is_news = self._log.holdings.known.stop <= clock < MAX_UNCONFIRMED_CLOCK
        if last and is_news and header.anchor is not None and header.anchor > clock + 1 - last:
            self._hints = {last: min(header.anchor, clock)}
        return note_beyond(self._log, verified)

    def _follow_path(self, errand: Errand, verified: Verified) -> bool:
        """The path is checked and dropped. Only the entry at its end is kept, in memory."""
        offer, name = errand.offer, errand.request.entry
        for entry in verified.entries:
            if errand.previous is None:
                clock = entry.clock or 0
                is_offered = key_of(clock, entry.cid) in offer.heads or offer.more_heads
                # Otherwise it is a head that came after the offer, or no head at all.
                errand.is_sound = is_offered or clock > clock_in(offer.heads[0])
            elif not errand.previous.links_to(entry.cid):
                raise Invalid(f"the path to {cid.to_text(name)} breaks at {cid.to_text(entry.cid)}")
            errand.previous = entry
            if entry.cid == name and errand.is_sound and name in self.sought:
                self.sought[name] = Verified([entry], verified.credentials)
                return True
        return False

    def _note_added(self, keys: Iterable[bytes]) -> None:
        self._groundwork_left = _GROUNDWORK
        for key in self._has.keys() & keys:
            self._has[key] = True

    def _forget_if_rewritten(self) -> None:
        if self._rewrites != self._log.rewrites:
            self._has, self._rewrites = {}, self._log.rewrites

    def _remember(self, verdicts: Mapping[bytes, bool]) -> None:
        self._has.update(verdicts)
        while len(self._has) > _HEADS_KEPT:
            del self._has[next(iter(self._has))]
