"""The handler against a model of IEC 62682's diagram that shares no code with it."""

import pytest
from hypothesis import settings
from hypothesis import strategies as st
from hypothesis.stateful import RuleBasedStateMachine, initialize, invariant, rule

from ska_elements.model import AdminMode, ElementError
from tests.alarms.rig import Rig

NORM, UNACK, ACKED, RTNUN = "NORMAL", "ALARM", "ACKNOWLEDGED", "RETURNED_TO_NORMAL"
SHLVD, DSUPR, OOSRV = "SHELVED", "SUPPRESSED_BY_DESIGN", "OUT_OF_SERVICE"
HIDDEN = (SHLVD, DSUPR, OOSRV)
DIAGRAM = {
    #       rise   return ack
    NORM: (UNACK, NORM, NORM),
    UNACK: (UNACK, RTNUN, ACKED),
    ACKED: (ACKED, NORM, ACKED),
    RTNUN: (UNACK, RTNUN, NORM),
}
STEP = 0.125
LIMIT, PATIENCE = 10, 1
SHELF = 2.875
"""An odd number of steps, so that it never ends at the very instant of a delay."""


class LifeCycle(RuleBasedStateMachine):
    """The model counts time in steps, where the handler uses timers."""

    @initialize(
        on=st.sampled_from([0, 0.5]),
        off=st.sampled_from([0, 0.75]),
        latch=st.booleans(),
        deadband=st.sampled_from([0, 2]),
    )
    def load(self, on, off, latch, deadband):
        self.delays, self.latch, self.deadband = {True: on, False: off}, latch, deadband
        self.rig = Rig(
            f"tag=A;formula=d/f/a/x > {LIMIT};on_delay={on};off_delay={off};latch={latch};"
            f"deadband={deadband};suppress=d/f/s/x;shlvd_time={SHELF}s",
            patience=PATIENCE,
        )
        self.state, self.mode = NORM, AdminMode.ONLINE
        self.active = self.latched = self.disabled = self.suppressed = self.counted = False
        self.timing = False
        self.shelf = self.held = self.blind_for = self.ever_blind = 0
        self.value = 0
        self.tell()

    def tell(self):
        self.rig.set("s", self.suppressed)
        self.measure(self.value)

    @property
    def present(self):
        if self.value is None or self.mode is not AdminMode.ONLINE:
            return None
        return self.value > LIMIT - (self.deadband if self.active else 0)

    @property
    def blind(self):
        return self.value is None and self.mode is AdminMode.ONLINE

    def follow(self, ack=False):
        if self.present in (None, self.active):
            self.timing = self.timing and self.blind and not self.active
            self.held *= self.timing
        elif self.held >= self.delays[self.present]:
            self.active, self.held, self.timing = self.present, 0, False
        else:
            self.timing = True
        if self.disabled or self.mode is AdminMode.MAINTENANCE:
            self.state = OOSRV
        elif self.suppressed or self.mode is not AdminMode.ONLINE:
            self.state = DSUPR
        elif self.shelf:
            self.state = SHLVD
        else:
            row = DIAGRAM[NORM if self.state in HIDDEN else self.state]
            self.state = row[0 if self.active or self.latched else 1]
            self.state = DIAGRAM[self.state][2] if ack else self.state
            self.latched = self.latch and self.state == UNACK
        if not self.blind or self.state in HIDDEN:
            self.blind_for, self.counted = 0, False

    @rule(value=st.sampled_from([0, 9, 20, 20, None]))
    def measure(self, value):
        self.value = value
        if value is None:
            self.rig.fail("a")
        else:
            self.rig.set("a", value)
        self.follow()

    @rule(steps=st.sampled_from([1, 2, 3, 13]))
    def wait(self, steps):
        for _ in range(2 * steps):
            self.rig.wait(STEP)
            self.held += STEP
            self.blind_for += STEP * (self.blind and self.state not in HIDDEN)
            self.ever_blind += STEP * (self.blind and self.state not in HIDDEN)
            if not self.counted and self.blind_for >= PATIENCE:
                self.counted, self.timing = True, False
            self.shelf = max(0, self.shelf - STEP)
            self.follow()
            self.agrees()

    @rule(values=st.permutations([0, 9, 20, 20, None]), steps=st.integers(1, 3))
    def wander(self, values, steps):
        for value in values:
            self.measure(value)
            self.wait(steps)

    @rule()
    def acknowledge(self):
        self.rig.do("acknowledge", "A")
        if self.state not in HIDDEN:
            self.latched = False
            self.follow(ack=True)

    @rule()
    def acknowledge_the_input_failure(self):
        self.rig.do("acknowledge", "InputFailure")

    @rule()
    def shelve(self):
        if self.disabled or self.shelf:
            with pytest.raises(ElementError):
                self.rig.do("shelve", "A")
        else:
            self.rig.do("shelve", "A")
            self.shelf, self.latched = SHELF, False
            self.follow()

    @rule()
    def unshelve(self):
        self.rig.do("unshelve", "A")
        if self.shelf:
            self.shelf = 0
            self.follow(ack=True)

    @rule(disabled=st.sampled_from([True, False, False]))
    def disable(self, disabled):
        self.rig.do("disable" if disabled else "enable", "A")
        self.disabled, self.shelf = disabled, 0
        self.latched = self.latched and not disabled
        self.follow()

    @rule(suppressed=st.sampled_from([True, False, False]))
    def suppress(self, suppressed):
        self.rig.set("s", suppressed)
        self.suppressed = suppressed
        self.follow()

    @rule(mode=st.sampled_from([AdminMode.ONLINE] * 6 + list(AdminMode)))
    def change_mode(self, mode):
        self.rig.board.set_mode("d/f/a", mode)
        self.mode = mode
        self.active = self.active and mode is AdminMode.ONLINE
        self.follow()

    @rule()
    def modify(self):
        fields = dict(self.rig.engine.find("A").rule.written, message=str(self.rig.clock.time))
        self.rig.load(";".join(map("=".join, fields.items())), new=False)

    @rule(down=st.sampled_from([0, 1, 5]))
    def restart(self, down):
        self.rig.restart(down)
        assert self.rig.state() == self.state or self.shelf
        self.held = self.blind_for = 0
        self.timing = False
        self.shelf = max(0, self.shelf - down)
        self.rig.wait(0)
        value, self.value = self.value, None
        counted = self.counted
        self.follow()
        self.value, self.counted = value, counted
        self.tell()

    @invariant()
    def agrees(self):
        assert self.rig.state() == self.state
        quality = "WARNING" if self.blind else "VALID"
        assert self.rig.quality() == ("ALARM" if self.state in (UNACK, ACKED) else quality)
        # Between these two, short failures may have added up.
        standing = self.rig.state("InputFailure") in (UNACK, ACKED)
        assert self.counted <= standing <= (self.ever_blind >= PATIENCE)

    @invariant()
    def the_journal_has_every_transition(self):
        states = [NORM]
        for entry in self.rig.journal.entries:
            if entry.tag == "A":
                assert entry.before.name == states[-1]
                states.append(entry.state.name)
        assert states[-1] == self.state


TestLifeCycle = LifeCycle.TestCase
TestLifeCycle.settings = settings(max_examples=200, stateful_step_count=50)
