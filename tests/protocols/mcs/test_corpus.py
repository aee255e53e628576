"""Replies recorded from the LWA project's programs, and its MIB files."""

import json

import pytest

from ska_elements.protocols.mcs import codec
from ska_elements.protocols.mcs.clock import Stamp
from ska_elements.protocols.mcs.mib_file import load_mib
from tests.protocols.mcs.peer import Peer, following, mib_of, reason, value


def vectors(corpus, name):
    return json.loads((corpus / "mcs" / f"lwa_vectors_{name}.json").read_text())["vectors"]


def test_every_reply_decodes(corpus):
    count = 0
    for path in sorted((corpus / "mcs").glob("lwa_vectors_*.json")):
        for vector in json.loads(path.read_text())["vectors"]:
            if not vector["reply_hex"]:
                continue
            wire = bytes.fromhex(vector["reply_hex"])
            reply = codec.decode_reply(wire)
            assert (reply.accepted, reply.value) == (wire[38:39] == b"A", wire[46:])
            assert reply.summary in ("NORMAL", "ERROR", "SHUTDWN")
            assert reply.message.stamp.mjd in (54828, 61399)
            if request := vector.get("request"):
                asked = request[6:9], int(request[9:18])
                assert (reply.message.type, reply.message.reference) == asked
            count += 1
    assert count > 90


@pytest.mark.parametrize("name", ["SHL", "NDP", "NU1"])
def test_our_requests_are_the_bytes_that_the_real_programs_answered(corpus, name):
    answered = [v for v in vectors(corpus, name) if v["request"] and v["reply"]]
    assert answered
    for vector in answered:
        text, wire = vector["request"], bytes.fromhex(vector["request_hex"])
        if "DATALEN" not in vector.get("note", ""):
            fields = text[:3], text[3:6], text[6:9], int(text[9:18])
            assert codec.encode(codec.Message(*fields, Stamp(54828, 12345678), wire[38:])) == wire


def test_every_mib_file_loads_with_its_pollable_entries(corpus):
    found = {path.name[:3]: len(load_mib(path).entries) for path in corpus.glob("mcs/*.dat")}
    assert found == {"SHL": 140, "NDP": 2132, "DR1": 85}


class Replay(Peer):
    """Sends the latest recorded reply for a label, with only the reference changed."""

    def __init__(self, name, recorded):
        super().__init__(name.encode())
        reads = [v for v in recorded if v["request"][6:9] == "RPT" and "note" not in v]
        self.recorded = {bytes.fromhex(v["request_hex"])[38:]: v["reply_hex"] for v in reads}

    def reply(self, request, value=b"", **changes):
        if request.data not in self.recorded:
            super().reply(request, value, **changes)
        elif self.recorded[request.data]:
            wire = bytes.fromhex(self.recorded[request.data])
            self.send(wire[:9] + request.raw[9:18] + wire[18:])


SHL = {
    "SET-POINT": 72.0,
    "DIFFERENTIAL": 1.0,
    "TEMPERATURE": 72.25,
    "TEMPERATURE-S2": 72.9,
    "CURRENT-R1": 3.4,
    "VOLTAGE-R1": 0.0,
    "FREQUENCY-R1": 60.0,
    "LIGHTNING-RADIUS": 15.0,
    "WX-HUMIDITY": 23.45,
    "WX-PRESSURE": 41.0,
    "PORTS-AVAILABLE-R1": 8,
    "LIGHTNING-10MIN": 0,
    "PWR-R1-1": True,
    "PWR-R1-2": False,
    "POWER-FLICKER": False,
    "POWER-OUTAGE": False,
    "WX-UPDATED": "2020-01-02 03:04:05",
    "WX-WIND": "5.2 mph at 180 degrees",
}
NDP = {
    "NUM_STANDS": 256,
    "NUM_BEAMS": 4,
    "NUM_BOARDS": 16,
    "NUM_FREQ_CHANS": 4096,
    "CLK_VAL": 9103000,
    "DRX_CONFIG_1_1_FREQ": 74.03e6,
    "DRX_CONFIG_1_1_FILTER": 7,
    "DRX_CONFIG_1_1_GAIN": 32,
    "TBS_CONFIG_FREQ": 40e6,
    "STAT_SAMPLE_SIZE": 512,
    "CMD_STAT": [0x6B, 0x2D, 0xD5, 0x90, 0, 0],
    "VERSION": "0.3",
    "SUBSYSTEM": "NDP",
}
TYPES = {float: "float", int: "int", bool: "bool", str: "text"}


async def test_the_shelters_replies_give_the_right_values(corpus, tmp_path):
    entries = "".join(f"\n  {label}: {TYPES[type(each)]}" for label, each in SHL.items())
    mib = mib_of(tmp_path, f"include: {corpus}/mcs/SHL_MIB_init.dat\nentries:{entries}")
    recorded = [v for v in vectors(corpus, "SHL") if not v["state"].startswith("error")]
    expected = SHL | {"SERIALNO": "SHL01", "VERSION": "0.5", "SUMMARY": "NORMAL"}
    async with Replay("SHL", recorded) as peer, following(peer.options(), mib) as (_, seen):
        await seen.until(lambda: {label: value(seen, label) for label in expected} == expected)
        await seen.until(lambda: "does not know" in reason(seen, "WX-TEMPERATURE"))
        await seen.until(lambda: "not a UPS" in reason(seen, "BATCHARGE-R1"))


async def test_the_digital_processors_replies_give_the_right_values(corpus, tmp_path):
    text = f"include: {corpus}/mcs/NDP_MIB_init.dat\nentries: {{STAT_SAMPLE_SIZE: i4ur}}"
    mib = mib_of(tmp_path, text)
    async with (
        Replay("NDP", vectors(corpus, "NDP")) as peer,
        following(peer.options(), mib, poll_period=1000) as (_, seen),
    ):
        await seen.until(lambda: len(seen.readings) == len(seen.description.points))
        assert {label: value(seen, label) for label in NDP} == NDP
        assert "Unknown MIB entry" in reason(seen, "STAT_SAMP_SIZE")
