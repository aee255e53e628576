"""No line of a long property is compared with all the others."""

from types import SimpleNamespace

from ska_elements.devices.master import conflicts as master
from ska_elements.telmodel import items

COUNT = 200


def counted_names():
    comparisons = []

    class Name(str):
        __hash__ = str.__hash__

        def __eq__(self, other):
            comparisons.append(other)
            return super().__eq__(other)

        def lower(self):
            return self

    return [Name(f"a/b/c{number}") for number in range(COUNT)], comparisons


def test_a_masters_properties(monkeypatch):
    names, comparisons = counted_names()
    monkeypatch.delattr(master, "matcher")
    settings = SimpleNamespace(
        Children=names,
        CriticalChildren=names,
        PowerOrder=[names],
        Aggregates=[SimpleNamespace(point=SimpleNamespace(name=n)) for n in [*names, names[7]]],
        MaxCapabilities=[],
        Resources=[],
        MonitorOnly=[],
    )
    found = list(master.conflicts(settings))
    assert found == [("Aggregates", COUNT, "declares a/b/c7 twice")]
    assert len(comparisons) < 5 * COUNT


def test_a_telescope_models_properties():
    names, comparisons = counted_names()
    twice = [*names, names[7]]
    forwarded = [SimpleNamespace(name=f"f{n}", root=name) for n, name in enumerate(twice)]
    stored = [
        SimpleNamespace(group=name, point=SimpleNamespace(name=f"s{name}"), initial=None)
        for name in names
    ]
    found = items.conflicts(forwarded, stored, [(name, 1) for name in twice], [])
    assert [each[:2] for each in found] == [("ForwardedItems", COUNT), ("Lifetimes", COUNT)]
    assert len(comparisons) < 5 * COUNT
