import contextlib

import pytest
from hypothesis import settings
from hypothesis import strategies as st
from hypothesis.stateful import RuleBasedStateMachine, invariant, rule

from ska_elements.model import AdminMode, ElementError
from ska_elements.observing.pool import Booking, BookingRecord, Holdings, Pool, capability_limit

SUBARRAYS, RESOURCES, LIMITS = ["s0", "s1", "s2"], ["a", "b", "c"], {"Beam": 3}
subarrays = st.sampled_from(SUBARRAYS)
resources = st.lists(st.sampled_from(RESOURCES), unique=True, max_size=2).map(tuple)
fates = st.sampled_from(["fine", "fine", "request lost", "reply lost", "late", "disk full"])
modes = st.sampled_from([AdminMode.ONLINE, AdminMode.ONLINE, *AdminMode])


class Element(RuleBasedStateMachine):
    """A master and its subarrays, which restart, on a network that loses and delays requests."""

    def __init__(self):
        super().__init__()
        self.disk, self.late, self.fate = [], [], "fine"
        self.modes = dict.fromkeys(SUBARRAYS + RESOURCES, AdminMode.ONLINE)
        self.restart_master()
        self.subarrays = {name: Holdings(name, self) for name in SUBARRAYS}

    def save(self, lines):
        if self.fate == "disk full":
            raise ElementError("NotStored", "")
        self.disk = lines

    def entry(self, subarray):
        return BookingRecord.from_json(self.pool.entry(subarray).to_json())

    def book(self, request, modes):
        if self.fate == "late":
            self.late.append((request, dict(modes)))
        elif self.fate != "request lost":
            self.pool.book(request, modes)
        if self.fate != "fine":
            raise ElementError("NoPool", "")

    @contextlib.contextmanager
    def network(self, fate):
        self.fate = fate
        with contextlib.suppress(ElementError):
            yield
        self.fate = "fine"

    @rule(name=subarrays, names=resources, beams=st.integers(0, 3), fate=fates)
    def take(self, name, names, beams, fate):
        holdings = self.subarrays[name]
        before = holdings.held
        new = set(names) - set(before.resources)
        fit = all(self.modes[each] in (AdminMode.ONLINE, self.modes[name]) for each in new)
        fit = fit and not any(self.modes[each].disables for each in new)
        others = [self.pool.entry(other).booking for other in SUBARRAYS if other != name]
        free = not any(new & set(other.resources) for other in others)
        free = free and beams + sum(other.capabilities.get("Beam", 0) for other in others) <= 3
        leftover = new & set(self.pool.entry(name).booking.resources)
        with self.network(fate):
            holdings.take(Booking(names, {"Beam": beams}), self.modes)
        if holdings.held != before:
            assert free and (fit or leftover) and new <= set(holdings.held.resources)
        elif fate == "fine" and fit and free:
            assert not new and beams <= before.capabilities.get("Beam", 0), "it was refused"

    @rule(name=subarrays, names=resources, fate=fates)
    def release(self, name, names, fate):
        with self.network(fate):
            self.subarrays[name].keep(
                lambda held: Booking(tuple(each for each in held.resources if each not in names))
            )
        assert not set(names) & set(self.subarrays[name].held.resources)

    @rule(index=st.integers(0, 3))
    def deliver_a_late_request(self, index):
        if self.late:
            with self.network("fine"):
                self.pool.book(*self.late.pop(index % len(self.late)))

    @rule(name=st.sampled_from(SUBARRAYS + RESOURCES), mode=modes)
    def change_admin_mode(self, name, mode):
        self.modes[name] = mode

    @rule()
    def restart_master(self):
        self.pool = Pool(RESOURCES, LIMITS, self.disk, self.save)

    @rule(name=subarrays, in_service=st.booleans())
    def restart_subarray(self, name, in_service):
        before, self.subarrays[name] = self.subarrays[name].held, Holdings(name, self)
        if in_service:
            self.subarrays[name].adopt()
            assert set(before.resources) <= set(self.subarrays[name].held.resources)

    @rule(name=subarrays, fate=fates)
    def settle(self, name, fate):
        with self.network(fate):
            self.subarrays[name].settle()

    @invariant()
    def nothing_is_in_two_subarrays(self):
        held = [each.held for each in self.subarrays.values()]
        names = [name for booking in held for name in booking.resources]
        assert len(names) == len(set(names))
        assert sum(booking.capabilities.get("Beam", 0) for booking in held) <= 3
        for name, holdings in self.subarrays.items():
            assert all(self.pool.owners().get(each) == name for each in holdings.held.resources)

    @invariant()
    def nothing_leaks_unnoticed(self):
        for name, holdings in self.subarrays.items():
            assert not holdings.settled or self.pool.entry(name).booking == holdings.held

    def teardown(self):
        self.fate = "fine"
        for holdings in self.subarrays.values():
            holdings.keep(lambda held: Booking())
        while self.late:
            self.deliver_a_late_request(0)
        assert (self.pool.owners(), self.pool.available()) == ({}, LIMITS)


TestElement = Element.TestCase
TestElement.settings = settings(max_examples=150, stateful_step_count=30)


def test_a_refusal_names_every_cause():
    pool = Pool(["dish/1", "dish/2", "dish/3", "dish/4"], LIMITS)
    pool.book(
        BookingRecord("s0", 0, Booking(("dish/1",), {"Beam": 2})), {"dish/1": AdminMode.ONLINE}
    )
    wanted = Booking(("dish/1", "dish/2", "dish/3", "dish/4", "x"), {"Beam": 2, "Bean": 1})
    with pytest.raises(ElementError) as refusal:
        modes = {"dish/2": AdminMode.MAINTENANCE, "dish/3": AdminMode.RESERVED}
        pool.book(BookingRecord("s1", 0, wanted), modes)
    assert str(refusal.value).split("; ") == [
        "dish/1 is assigned to s0",
        "dish/2 is in MAINTENANCE, and s1 is not",
        "dish/3 is RESERVED",
        "dish/4 is out of reach",
        "x is not in the master's pool",
        "2 of Beam are wanted, and 1 are available",
        "the master's MaxCapabilities has no Bean",
        "did you mean Beam?",
    ]


@pytest.mark.parametrize("stored", [["version 2"], ["version 1", "{"], ["version 1", "{}"]])
def test_damaged_bookings_are_not_taken_for_none(stored):
    with pytest.raises(ValueError):
        Pool(stored=stored)


def test_capability_limits():
    assert capability_limit("PssBeams : 1500") == ("PssBeams", 1500)
    for text in ("Beams", "Beams:-1", ":3"):
        with pytest.raises(ValueError):
            capability_limit(text)
