import signal
import socket
from pathlib import Path

import numpy as np
import pytest
import tango
from tango import AttrQuality, DevState

from ska_elements.model import AdminMode, HealthState, SimulationMode
from ska_elements.protocols.delayline import MessagePackCodec
from tests.harness import BIN, free_port, wait_until
from tests.protocols.delayline.fits.logs import write
from tests.protocols.delayline.peers import T0, LineCodec, ack, chunk, stat, tele, unit
from tests.protocols.delayline.test_recording import tables, verify

NAME = "mroi/delayline/1"


def start(site, **settings):
    port, data_port = free_port(), free_port()
    site.add(
        "DelayLineBridge",
        NAME,
        **{"Port": port, "DataPort": data_port, "SilenceTimeout": 600, **settings},
    )
    return site.start(), site.proxy(NAME, DevState.ON), port


def test_a_subsystem_with_a_codec_of_its_own_is_monitored_and_commanded(site):
    codec = LineCodec()
    server, bridge, port = start(
        site,
        Codec="tests.protocols.delayline.peers:LineCodec",
        TrolleyNumbering="zero_based",
        CommandTimeout=600,
    )
    bridge.set_timeout_millis(40_000)
    with (
        socket.create_connection(("127.0.0.1", port), 40) as vme,
        socket.create_connection(("127.0.0.1", port), 40) as trolley,
        vme.makefile("rb") as commands,
    ):
        vme.sendall(codec.encode(stat(unit("VME", {"Idle3": 1}, logs=[(5, 8, "Hot: 80 C")]))))
        video = np.arange(12, dtype="i2").reshape(1, 3, 4)
        trolley.sendall(
            codec.encode(stat(unit(numbers={"DiffPos": 0.5})))
            + codec.encode(tele(chunk("DiffPos", np.ones(5000, "f4"), 5000), chunk("Video", video)))
        )
        wait_until(
            lambda: np.array_equal(bridge.read_attribute("TRLY1_Video_stream").value, video[0])
        )
        for name, label, unit_name, kind in [
            ("TRLY1_DiffPos", "TRLY1:DiffPos", "mm", tango.DevDouble),
            ("TRLY1_DiffPos_stream", "TRLY1:DiffPos[]", "V", tango.DevFloat),
            ("TRLY1_DiffPos_stream_rate", "TRLY1:DiffPos[].rate", "Hz", tango.DevLong64),
        ]:
            config, reading = bridge.get_attribute_config(name), bridge.read_attribute(name)
            assert (config.label, config.unit, config.data_type) == (label, unit_name, kind)
            assert reading.time.totime() == T0
        wait_until(lambda: bridge.read_attribute("VME_fault_Hot").value)
        server.wait_for("VME: Hot: 80 C")
        bridge.ClearFaults("VME")
        wait_until(lambda: bridge.read_attribute("healthState").value == HealthState.OK)

        # While a command waits, the device goes on serving reads and events.
        events = site.events(f"{NAME}/TRLY1_DiffPos")
        call = bridge.command_inout_asynch("Follow", [0, 3])
        *_, tag, label, mask = codec.decode(commands.readline())
        assert (label, mask.tolist()) == ("Follow", [0b1001])
        update = codec.encode(stat(unit(numbers={"DiffPos": 2})))
        wait_until(lambda: trolley.sendall(update) or events.values[-1] == 2)
        assert site.proxy(NAME).read_attribute("TRLY1_DiffPos").value == 2
        vme.sendall(codec.encode(stat(unit("VME"), acks=[ack(tag, (1, 1, 0))])))
        with pytest.raises(tango.DevFailed, match="Follow to VME will not be obeyed"):
            bridge.command_inout_reply(call, 40_000)
        with pytest.raises(tango.DevFailed, match="there is no trolley 10"):
            bridge.Follow([10])

        trolley.sendall(b"nonsense\n")
        events.wait_quality(AttrQuality.ATTR_INVALID)
        wait_until(lambda: bridge.read_attribute("healthState").value == HealthState.DEGRADED)
        assert bridge.read_attribute("VME_Idle3").value is True
        assert (bridge.state(), bridge.read_attribute("badInputs").value) == (DevState.ON, 1)

        bridge.write_attribute("adminMode", AdminMode.OFFLINE)
        assert commands.read() == b""
    with pytest.raises(ConnectionRefusedError):
        socket.create_connection(("127.0.0.1", port))


def test_the_simulated_line_follows_and_misbehaves_on_request(site):
    _, bridge, _ = start(site, simulationMode=SimulationMode.TRUE, SilenceTimeout=2)
    wait_until(lambda: bridge.read_attribute("TRLY1_Vplus5_stream").value is not None)
    wait_until(lambda: bridge.Follow([1]) or True)
    wait_until(lambda: bridge.read_attribute("VME_Track1").value)
    bridge.SimulateFault("TRLY1 deaf")
    bridge.set_timeout_millis(40_000)
    with pytest.raises(tango.DevFailed, match="outcome unknown"):
        bridge.DoNothing(1)
    bridge.SimulateFault("TRLY1 silence")
    wait_until(lambda: bridge.read_attribute("TRLY1_Roll").quality == AttrQuality.ATTR_INVALID)
    wait_until(lambda: "TRLY1 has been silent" in str(bridge.read_attribute("healthInfo").value))
    wait_until(lambda: bridge.read_attribute("VME_Pos1").quality == AttrQuality.ATTR_VALID)
    bridge.SimulateFault("TRLY1 recover")
    wait_until(lambda: bridge.read_attribute("healthState").value == HealthState.OK)
    bridge.Init()
    wait_until(lambda: bridge.read_attribute("VME_Idle1").value)


@pytest.mark.system
@pytest.mark.parametrize("number", [signal.SIGKILL, signal.SIGTERM])
def test_a_recording_survives_the_end_of_its_server(site, tmp_path, number):
    server, bridge, port = start(site, RecordDirectory=tmp_path / "logs", CommandTimeout=40)
    bridge.set_timeout_millis(40_000)
    path = Path(bridge.StartRecording(600))
    site.run([BIN / "ska-elements", "sim", "delayline", "--port", port])
    codec, sent = MessagePackCodec(), []
    with socket.create_connection(("127.0.0.1", port)) as own:

        def send():
            sent.append(np.random.default_rng(len(sent)).normal(size=100))
            message = chunk("Own", sent[-1], 100, 100 * len(sent), T0 + len(sent), "FT")
            own.sendall(codec.encode(tele(message)))

        wait_until(lambda: send() or b"'CoilDrive" in path.read_bytes())
        wait_until(lambda: np.array_equal(bridge.read_attribute("FT_Own_stream").value, sent[-1]))
        server.stop(number)
    verify(path)
    found = [data for header, data in tables(path, "DL_TELEMETRY") if header["CLID"] == "FT"]
    rows = np.concatenate([data["Own"] for data in found])
    assert np.array_equal(rows, sent if number == signal.SIGTERM else sent[: len(rows)])


def test_a_log_is_replayed_and_bad_properties_are_faults(site, tmp_path):
    faulty = {
        "mroi/bad/file": ({"ReplayFile": tmp_path / "no.fits"}, "no.fits: No such file"),
        "mroi/bad/codec": ({"Codec": "serialise"}, 'Codec "serialise" is neither'),
        "mroi/bad/ports": ({"Port": 7, "DataPort": 7}, "DataPort must be"),
        "mroi/bad/sinks": ({"DataSinks": "VME"}, "SUBSYSTEM=HOST:PORT"),
    }
    for name, (settings, _) in faulty.items():
        site.add("DelayLineBridge", name, **settings)
    _, bridge, _ = start(site, ReplayFile=write(tmp_path / "a.fits"), ReplaySpeed=10)
    wait_until(lambda: bridge.read_attribute("replayFinished").value)
    roll = bridge.read_attribute("TRLY1_Roll")
    assert (roll.value, roll.time.totime(), roll.quality) == (2, T0 + 1.5, AttrQuality.ATTR_VALID)
    assert bridge.read_attribute("TRLY1_Slow_stream").value.tolist() == [3, 3]
    for name, (_, cause) in faulty.items():
        assert cause in site.proxy(name, DevState.FAULT).status()
