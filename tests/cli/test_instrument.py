import asyncio
import signal
import socket

import click
import pytest
from click.testing import CliRunner

from ska_elements.cli import main
from ska_elements.cli.instrument import print_snapshot, take_snapshot
from ska_elements.cli.parameters import Address
from ska_elements.model import DataType, Description, Point, Reading
from ska_elements.protocols import Client
from tests.harness import BIN, Process, free_port


@pytest.mark.parametrize(
    ("text", "address"),
    [("rx:1", ("rx", 1)), (" rx ", ("rx", 7)), ("[::1]:2", ("::1", 2)), ("[::1]", ("::1", 7))],
)
def test_an_address_is_split(text, address):
    assert Address(7).convert(text, None, None) == address


@pytest.mark.parametrize(
    ("text", "cause"),
    [("rx", "no port"), ("rx:70000", "not between"), ("::1", "brackets"), (":1", "not a host")],
)
def test_a_bad_address_is_refused_with_its_cause(text, cause):
    with pytest.raises(click.BadParameter, match=cause):
        Address().convert(text, None, None)


def test_an_instruments_text_cannot_steer_the_terminal(capsys):
    class Rude(Client):
        async def run(self, sink):
            point = Point("a\x1b[2J", DataType.STRING, "two\nlines", "\x07")
            mode = Point("mode", DataType.ENUM, labels=("idle", "busy"))
            await sink.describe(Description((point, mode)))
            sink.update(point.name, Reading.now("\x9bb"))
            sink.update("mode", Reading.now(1))
            sink.connected()
            await asyncio.Event().wait()

    print_snapshot(take_snapshot(Rude(), ("here", 1), 20))
    assert [line.split() for line in capsys.readouterr().out.split("\n")[1:3]] == [
        [r"a\x1b[2J", "string", r"\x9bb", r"\x07", "VALID", "two", "lines"],
        ["mode", "enum", "busy", "VALID"],
    ]


def test_a_silent_instrument_is_named():
    class Silent(Client):
        async def run(self, sink):
            await asyncio.Event().wait()

    with pytest.raises(click.ClickException, match=r"rx:1: no answer in 0\.01 s"):
        take_snapshot(Silent(), ("rx", 1), 0.01)


def test_a_probes_entry_is_a_facility_file_with_nothing_to_report(tmp_path):
    port = free_port()
    simulator = Process([BIN / "ska-elements", "sim", "katcp", "--port", port], tmp_path / "log")
    try:
        simulator.wait_for("listening")
        probed = CliRunner().invoke(main, ["probe", "katcp", f"127.0.0.1:{port}"])
        assert simulator.stop(signal.SIGINT) == 0
    finally:
        simulator.kill()
    file = tmp_path / "f.yaml"
    file.write_text(probed.output[probed.output.index("# Facility entry") :])
    checked = CliRunner().invoke(main, ["check", str(file)])
    assert (checked.exit_code, checked.output) == (0, f"{file}: OK, 1 device in 1 server\n")


def test_a_simulator_says_that_its_port_is_taken():
    with socket.create_server(("127.0.0.1", 0)) as taken:
        result = CliRunner().invoke(main, ["sim", "katcp", "--port", str(taken.getsockname()[1])])
    assert result.exit_code == 1
    assert "cannot start the simulator" in result.output and "in use" in result.output
