"""A recorder, a spool and a store, stepped by hand and by a clock of their own."""

from ska_elements import archive
from ska_elements.archive.database import connect
from ska_elements.archive.layout import layout_of
from ska_elements.archive.location import locate
from ska_elements.archive.recorder import Mode, Recorder, Track
from ska_elements.archive.schema import KIND_NAMED, PARAMETERS
from ska_elements.archive.spool import Spool
from ska_elements.archive.store import Store
from ska_elements.model import Quality
from ska_elements.model.sample import Sample

T0 = 1_700_000_000
FACILITY = "tango://here:10000/"


class _Source:
    def __init__(self, rig, name):
        self._rig, self._name = rig, name

    @property
    def heard_until(self):
        return T0 + self._rig.heard.get(self._name, self._rig.now)


class Rig:
    """Times are seconds after T0, and an attribute `x` is lab/a/1/x.

    Every attribute has been heard up to `now`, except those in `heard`.
    """

    def __init__(self, url, spool, limit=10**9, home=FACILITY, fills=False, is_shard=False):
        self._centre = "tango://centre:1/" if fills else ""
        self.withheld = {} if is_shard else None
        self.home, self.heard = home, {}
        self.url, self._spool = url, (spool, limit)
        self.now = 0
        self.hours = {}

    def __enter__(self):
        self.spool = Spool(*self._spool)
        self.recorder = Recorder(self.spool, self.home)
        self.connect()
        return self

    def __exit__(self, *exception):
        self.spool.close()
        self.db.close()

    def connect(self):
        self.db = connect(locate(self.url), writing=True)
        self.store = Store(self.db, self.spool.id, self.ttl_of, self._centre, self.withheld)

    @property
    def doubles(self):
        """The table of read-only scalar doubles."""
        return layout_of(self.db).table(KIND_NAMED["scalar_devdouble_ro"])

    def ttl_of(self, name, *spellings):
        return self.hours.get(name.rpartition("/")[2])

    def kill_and_restart(self):
        self.__exit__()
        self.__enter__()

    def track(self, name, kind=None, facility=None, labels=()):
        full_name = f"{facility or self.home}{name if '/' in name else f'lab/a/1/{name}'}"
        fresh = Track(full_name, Mode.STARTED, _Source(self, name))
        track = self.recorder.tracks.setdefault(full_name, fresh)
        if kind or not track.kind:
            texts = ["K" if key == "unit" else "" for key in PARAMETERS]
            self.recorder.describe(track, KIND_NAMED[kind or "scalar_devdouble_ro"], texts, labels)
        return track

    def hear(self, name, value, at, stamp=None, pushed=True, set_point=None, facility=None, skew=0):
        """Receive `at` what happened at `stamp`, from a source whose clock is `skew` ahead."""
        track, self.now = self.track(name, facility=facility), at
        happened = T0 + (at if stamp is None else stamp)
        times, form = (happened + skew, T0 + at), (track.kind.tango_type, track.kind.array)
        sample = Sample(
            value, times[0], Quality.VALID, "", set_point, times[1], pushed, *form, happened
        )
        self.recorder.take(track, sample)

    def lose(self, name, at, reason="lost"):
        self.now = at
        self.recorder.take(self.track(name), Sample.failure(reason, T0 + at))

    def write(self, at=None):
        self.now = self.now if at is None else at
        self.recorder.flush(T0 + self.now)
        while batches := self.spool.oldest(10**6):
            self.store.write(batches)
            self.spool.remove(max(batches))

    def switch(self, name, mode, at):
        self.now = at
        self.recorder.switch(self.track(name), mode)

    def stop(self, at):
        self.now = at
        self.recorder.close()
        self.write()

    def read(self, name, since=None, until=None, **options):
        """Write, and read as far as the clock has come."""
        self.write()
        since, until = since and T0 + since, T0 + (self.now if until is None else until)
        return archive.read(
            self.url, name if "/" in name else f"lab/a/1/{name}", since, until, **options
        )

    def rows(self, name, *span, **options):
        history = self.read(name, *span, **options)
        return list(zip((history.time - T0).round(6).tolist(), history.value.tolist(), strict=True))
