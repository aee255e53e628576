import pytest

from ska_elements.actions.inhibits import Inhibits, parse_inhibit
from ska_elements.facility.check import check_file
from ska_elements.formula.live import Board
from ska_elements.model import AdminMode, HealthState, Reading
from tests.alarms.rig import FakeClock

WIND = "obs/wx/1/wind"


def follow(*lines, spared=()):
    board, inhibits = Board(FakeClock(1000)), Inhibits([*map(parse_inhibit, lines)], spared)
    changes = []
    assert "not been heard from" in inhibits.active()[0]
    inhibits.follow(board, lambda: changes.append(inhibits.active()))
    return board, inhibits, changes


def test_only_a_formula_that_is_known_to_be_false_lets_a_command_through():
    board, inhibits, changes = follow(f"slew if {WIND} > 15")
    assert "is not known" in inhibits.refusal("slew")
    assert inhibits.health().state is HealthState.OK

    board.update(WIND, Reading(3, 1000))
    assert (inhibits.refusal("slew"), inhibits.active()) == ("", [])

    changes.clear()
    for speed in (20, 21):
        board.update(WIND, Reading(speed, 1000))
    assert inhibits.refusal("slew") == f"slew is inhibited: {WIND} > 15 is true ({WIND} = 21)"
    assert changes == [[f"slew: {WIND} > 15 is true"]]
    assert (inhibits.refusal("stow"), inhibits.health().state) == ("", HealthState.OK)

    board.update(WIND, Reading.invalid("the link is down"))
    assert "the link is down" in inhibits.refusal("slew")
    assert inhibits.health().state is HealthState.DEGRADED

    board.update(WIND, Reading(3, 1000))
    board.set_doubts({WIND: "it is 9 s behind"})
    assert "9 s behind" in inhibits.refusal("slew")
    board.set_doubts({WIND: ""})
    assert not inhibits.refusal("slew")

    board.set_mode("obs/wx/1", AdminMode.MAINTENANCE)
    assert "is MAINTENANCE" in inhibits.refusal("slew")


@pytest.mark.parametrize(
    ("subject", "refused", "allowed"),
    [
        ("?set-az, Track", ["set_az", "set-az", "SET_AZ", "track"], ["set_az2", "slew"]),
        ("rx.*", ["rx_gain", "rx.gain"], ["tx_gain"]),
        ("* EXCEPT stow park*", ["slew", "init", "Off"], ["stow", "park_now"]),
        ("*", ["On"], ["Abort", "abort", "Reset", "CancelCommand", "adminMode", "controlMode"]),
        ("*", ["go"], ["help", "stop", "az:stop", "scan-abort"]),
        ("help stop", ["help", "stop"], ["go"]),
        ("Abort Reset go", ["go"], ["Abort", "Reset"]),
        ("a*", ["az"], ["Abort", "AbortCommands", "adminMode"]),
    ],
)
def test_which_names_a_line_covers(subject, refused, allowed):
    _, inhibits, _ = follow(f"{subject} if {WIND} > 15", spared=["help"])
    assert [name for name in refused + allowed if inhibits.refusal(name)] == refused


def test_names_that_match_nothing_are_found():
    _, inhibits, _ = follow("slew if true", "slwe h* except stwo if true", spared=["help"])
    found = inhibits.mistakes(["slew", "stow", "help"])
    assert [(at, text.split('"')[1]) for at, text in found] == [(1, "slwe"), (1, "h*"), (1, "stwo")]
    assert "slew" in found[0][1]


@pytest.mark.parametrize(
    ("line", "cause"),
    [
        ("On", "not of the form"),
        ("On if", "not of the form"),
        (f"if {WIND} > 15", "not of the form"),
        (f"On when {WIND} > 15", "not of the form"),
        (f"On if {WIND} >", "for On:"),
        (f"obs/ap/1/On if {WIND} > 15", "own commands"),
        (f"On abort if {WIND} > 15", "abort is never inhibited"),
        (f"Init if {WIND} > 15", "never inhibited"),
        (f"Stanby if {WIND} > 15", "matches no command"),
        (f"GetVersionInfo if {WIND} > 15", "matches no command"),
        ("On if obs/wx/2/wind > 15", "obs/wx/2, which is not in this file"),
    ],
)
def test_check_names_the_line_and_the_cause(tmp_path, line, cause):
    (path := tmp_path / "f.yaml").write_text(f"""\
external: [obs/wx/1]
devices:
  obs/elt/master:
    class: ElementMaster
    properties:
      Inhibits:
        - On, Standby if {WIND} > 15
        - {line}
  obs/ap/1:
    class: KatcpBridge
    properties: {{Host: ap, Inhibits: slew if {WIND} > 15}}
""")
    (finding,) = map(str, check_file(path).findings)
    assert "f.yaml:8:" in finding and cause in finding
