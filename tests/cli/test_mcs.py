import asyncio
import re

import pytest
import yaml
from click.testing import CliRunner

from ska_elements.cli import main
from ska_elements.protocols.mcs.mib_file import load_mib
from tests.harness import BIN, Process, free_port
from tests.hosts import hosts
from tests.protocols.mcs.peer import Peer


def probe(*arguments):
    return CliRunner().invoke(main, ["probe", "mcs", *map(str, arguments)])


def test_probe_finds_the_simulators_name_and_prints_its_facility_entry(tmp_path):
    reply = ["--reply-port", free_port()]
    command = [BIN / "ska-elements", "sim", "mcs", "--port", 0, "--subsystem", "DP", *reply]
    simulator = Process(command, tmp_path / "log")
    try:
        simulator.wait_for("listening on 127.0.0.1:")
        address = simulator.output.split()[-1]
        result = probe(address, *reply)
        assert simulator.stop() == 0
    finally:
        simulator.kill()
    assert result.exit_code == 0, result.output
    assert re.search(r"SERIALNO +string +SIM01 +VALID", result.output)
    (entry,) = yaml.safe_load(result.output[result.output.index("devices:") :])["devices"].values()
    assert (entry["class"], entry["adminMode"]) == ("McsBridge", "ONLINE")
    assert entry["properties"] == {
        "Host": "127.0.0.1",
        "Port": int(address.split(":")[1]),
        "Subsystem": "DP",
        "ReplyPort": reply[1],
        "ListenAddress": "127.0.0.1",
    }


async def test_probe_prints_a_mib_file_with_the_types_it_sees(tmp_path):
    cases = {
        # label: declared type, value, type seen
        "VOLTS": ("a10", b"0", "float"),
        "OUTAGE": ("a5", b"False", "bool"),
        "OUTLET": ("a3", b"ON ", "text"),
        "BARCODE": ("a9", b"00123", "text"),
        "NO": ("a9", b"x\nversion: 2 \x1b[2J", "r17"),
        "GAIN": ("i2ur", b"\0 ", "i2ur"),
        "BOARD1_STAT": ("i8ur", b"Online", "text"),
        "UNKNOWN": ("a10", b"UNK", "a10"),
        "SILENT": ("f4r", None, "f4r"),
    }
    source = tmp_path / "a: #b" / "SHL_MIB_init.dat"
    source.parent.mkdir()
    rows = [f"V 2.1 {label} UNK {kind} {kind}" for label, (kind, _, _) in cases.items()]
    source.write_text("\n".join([*rows, "V 3 MISSPELT UNK a2 a2"]))
    async with Peer(**{label: value for label, (_, value, _) in cases.items()}) as peer:
        result = await asyncio.to_thread(probe, f"127.0.0.1:{peer.port}", "--mib-file", source)
    assert result.exit_code == 0, result.output
    assert "MISSPELT: {type: a2}  # rejected: no such entry" in result.stdout
    assert "SILENT: {type: f4r}  # no reply" in result.stdout
    assert "\x1b" not in result.output
    assert "MibFile: mib.yaml" in result.stderr
    (tmp_path / "mib.yaml").write_text(result.stdout)
    entries = load_mib(tmp_path / "mib.yaml").entries
    assert {label: entries[label].type.name for label in cases} == {
        label: seen for label, (_, _, seen) in cases.items()
    }


def test_probe_says_why_it_failed(tmp_path):
    address = f"127.0.0.1:{free_port()}"
    (tmp_path / "bad.dat").write_text("V 2 A")
    (tmp_path / "good.dat").write_text("V 2 A UNK a1 a1")
    for options, cause in [
        ([], "no answer in 0.2 s"),
        (["--subsystem", "SHL", "--mib-file", tmp_path / "good.dat"], "no answer in 0.2 s"),
        (["--mib-file", tmp_path / "bad.dat"], "bad.dat:1: expected six fields"),
        (["--subsystem", "SHELTER"], "up to three letters"),
    ]:
        result = probe(address, "--timeout", 0.2, *options)
        assert result.exit_code and cause in result.output


@pytest.mark.system
@pytest.mark.forked
def test_a_subsystem_on_another_host_needs_a_listen_address(tmp_path):
    with hosts(2) as (near, far):
        reply = ["--reply-port", 1739]
        command = [*far.prefix, BIN / "ska-elements", "sim", "mcs", "--host", far.address, *reply]
        simulator = Process(command, tmp_path / "log")
        try:
            simulator.wait_for("listening")
            refused = probe(f"{far.address}:1738", *reply)
            results = [
                probe(f"{far.address}:1738", *reply, "--listen-address", address)
                for address in (near.address, "0.0.0.0")
            ]
        finally:
            simulator.kill()
    assert refused.exit_code == 1 and "set ListenAddress" in refused.output
    assert ["SIM01" in result.output for result in results] == [True, True]
