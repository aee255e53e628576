"""No bytes from a node crash or hang the client."""

import asyncio
import json

from hypothesis import given, settings
from hypothesis import strategies as st

from ska_elements.model import DataType, Quality
from ska_elements.protocols.secop import structure
from ska_elements.protocols.secop.link import Link
from ska_elements.protocols.secop.simulator import Simulator
from tests.protocols.secop.peers import (
    ScriptedNode,
    deliver,
    parameter,
    report,
    talking_to,
)
from tests.protocols.secop.test_datatypes import CASES, ROW, array

MODULES = {name: module.properties() for name, module in Simulator().modules.items()}
SPECIFIERS = [f"{name}:{short}" for name in MODULES for short in MODULES[name]["accessibles"]]
ACTIONS = ["update", "reply", "changed", "done", "log", "logging", "pong", "active", "read", "do"]
KEYS = ["t", "len", "blob", "p", "i", "mode", "members", "maxlen", "scale", "min", "max", "unit"]

scalars = st.one_of(
    st.none(),
    st.booleans(),
    st.integers(-2, 500),
    st.floats(),
    st.text(max_size=4),
    st.sampled_from([10**400, 2**63, "IDLE", "AQID", "\ud800"]),
)
values = st.recursive(
    scalars,
    lambda inner: st.lists(inner, max_size=3) | st.dictionaries(st.sampled_from(KEYS), inner),
    max_leaves=6,
)
messages = st.builds(
    lambda *fields: "{}{} {} {}\n".format(*fields).encode(),
    st.sampled_from(["", "", "error_"]),
    st.sampled_from(ACTIONS) | st.just("update"),
    st.sampled_from([*SPECIFIERS, "", "cryo", ":", "cryo:status"]),
    (values | st.tuples(values, st.fixed_dictionaries({"t": scalars}))).map(json.dumps),
)
cut_messages = st.builds(lambda line, end: line[:end], messages, st.integers(0, 40))
streams = st.lists(messages | cut_messages | st.binary(max_size=20), max_size=12).map(b"".join)
datainfos = st.builds(
    lambda info, damage: info | damage,
    st.sampled_from([*(case[0] for case in CASES), ROW, array(ROW), {"type": "command"}]),
    st.dictionaries(st.sampled_from([*KEYS, "type", "optional", "argument"]), values, max_size=2),
)


def assert_readings_fit(seen):
    points = {point.name: point for point in seen.description.points}
    scalar_types = {"float64": float, "string": str, "bool": bool}
    for name, reading in seen.history:
        point = points[name]
        assert 0 < reading.time < 1e10
        if reading.quality is Quality.INVALID:
            assert reading.value is None and reading.reason
        elif point.shape:
            assert len(reading.value) <= point.shape[0]
        else:
            assert type(reading.value) is scalar_types.get(point.dtype.value, int)
            assert point.dtype is not DataType.ENUM or 0 <= reading.value < len(point.labels)


@settings(max_examples=300)
@given(streams)
def test_after_any_bytes_updates_and_requests_still_work(stream):
    async def scenario():
        node = ScriptedNode({"modules": MODULES}, replies={"do cryo:stop": ["done cryo:stop"]})
        async with talking_to(node) as (client, seen), asyncio.timeout(20):
            node.writer.write(stream)
            await deliver(node, seen, "", "update cryo:target [42,{}]")
            assert seen.value("cryo:target") == 42
            assert await client.call("cryo:stop", None) is None
            assert_readings_fit(seen)

    asyncio.run(scenario())


@settings(max_examples=200)
@given(datainfos, values | st.sampled_from([case[3] for case in CASES]), st.booleans())
def test_any_type_with_any_value_costs_at_most_itself(info, value, is_constant):
    async def scenario():
        odd = parameter(info, False, **({"constant": value} if is_constant else {}))
        module = {"status" if is_constant else "odd": odd, "good": parameter({"type": "int"})}
        initial = [f"update m:odd {json.dumps([value])}", "update m:good [1]"]
        async with talking_to(ScriptedNode(report(m=module), initial)) as (_, seen):
            assert seen.value("m:good") == 1
            assert_readings_fit(seen)

    asyncio.run(scenario())


@given(st.sampled_from(["*IDN?", "describe", "activate"]), streams)
def test_any_bytes_in_the_handshake_end_in_an_oserror(step, stream):
    class Broken(ScriptedNode):
        def send(self, *lines):
            if self.requests[-1] != step:
                return super().send(*lines)
            self.writer.write(stream)
            return self.writer.write_eof()

    async def scenario():
        try:
            async with talking_to(Broken({"modules": MODULES})) as (_, seen):
                await seen.until(lambda: False)
        except OSError as error:
            return error

    assert not isinstance(asyncio.run(scenario()), TimeoutError | None)


@given(values, values)
def test_any_module_or_accessible_is_read_or_left_out(module, accessible):
    node = structure.parse({"modules": {"a": module, "b": {"accessibles": {"c": accessible}}}})
    assert set(node.dropped) == {"a", "b:c"}


@given(st.lists(st.binary(max_size=6) | st.sampled_from([b"\n", b"\xc3", b"\xa9", b"a\nb\n"])))
def test_lines_are_the_same_however_the_bytes_arrive(chunks):
    async def scenario():
        lines = []
        link = Link(lambda line: lines.append(line) is None, None)
        for chunk in chunks:
            link.data_received(chunk)
        return lines

    assert asyncio.run(scenario()) == b"".join(chunks).decode(errors="replace").split("\n")[:-1]
