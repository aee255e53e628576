import pytest

from ska_elements.protocols.katcp.sampling import parse_rule, strategy_for
from ska_elements.protocols.katcp.sensors import define


@pytest.mark.parametrize(
    ("rule", "kind", "ticks", "expected"),
    [
        ("RX.*\tEvent", b"float", 1, b"event"),
        ("tx.* event", b"float", 1, b"auto"),
        ("* period 100", b"float", 1, b"period 100"),
        ("* period 0.25", b"float", 1000, b"period 250"),
        ("* differential 1e-7", b"float", 1000, b"differential 0.0000001"),
        ("* differential 2.5", b"integer", 1, b"differential 2"),
        ("* differential 2.5", b"string", 1, b"auto"),
        ("* event-rate 0 10", b"string", 1, b"event-rate 0 10"),
        ("* differential-rate 1 0.5 2", b"float", 1, b"differential-rate 1 0.5 2"),
    ],
)
def test_a_rule_is_put_in_the_servers_terms(rule, kind, ticks, expected):
    sensor = define([b"rx.a", b"", b"", kind], ticks)
    assert b" ".join(strategy_for(sensor, [parse_rule(rule)], ticks)) == expected


@pytest.mark.parametrize(
    ("line", "message"),
    [
        ("event", "is not PATTERN STRATEGY"),
        ("* perod 1", "did you mean period"),
        ("* zzz", "use one of auto, none"),
        ("* period", "is not PATTERN period PERIOD"),
        ("* period 0", "0 is not between"),
        ("* period 1,5", '"1,5" is not a duration'),
        ("* differential nan", "not a number"),
        ("* event-rate 5 1", "shortest period is longer"),
    ],
)
def test_a_mistake_is_explained(line, message):
    with pytest.raises(ValueError, match=message):
        parse_rule(line)
