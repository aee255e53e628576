"""The demo through TangoGQL, which is Taranta's back end."""

import json
import urllib.request

import pytest
from websockets.sync.client import connect

from tests.deployment.tools import TANGOGQL, tool
from tests.facility.launched import Launched
from tests.harness import PATIENCE, free_port, wait_for_port, wait_until

pytestmark = [pytest.mark.system, pytest.mark.forked]

STATE = "demo/elt/master/state"
ALARM = "demo/elt/alarms/alarmlnawarm"
KATCP = "demo/katcp/receiver/rx_lna_temp"
SECOP = "demo/secop/cryostat/cryo_target"
MCS = "demo/mcs/shelter/temperature"
DELAY_LINE = "demo/delayline/line/vme_track1"
WATCHED = (STATE, ALARM, KATCP, SECOP, MCS, DELAY_LINE)
BROWSE = """{devices(pattern: "demo/*") {
    name state deviceClass properties {name value}
    attributes {name label description datatype dataformat writable unit enumLabels value quality}
    commands {name intype intypedesc outtype outtypedesc}
}}"""


@pytest.mark.timeout(300)
def test_browsing_writing_commanding_and_subscribing_by_events(tmp_path):
    port = free_port()

    def ask(query):
        body, headers = json.dumps({"query": query}).encode(), {"Content-Type": "application/json"}
        request = urllib.request.Request(f"http://127.0.0.1:{port}/db", body, headers)
        with urllib.request.build_opener(urllib.request.ProxyHandler({})).open(request) as reply:
            answer = json.load(reply)
        assert not answer.get("errors"), answer["errors"][0]["message"]
        return answer["data"]

    def mutate(call):
        (result,) = ask(f"mutation {{{call} {{ok message}}}}").values()
        assert result["ok"], result

    with Launched(tmp_path / "site") as site:
        site.launch("demo")
        command = [tool(TANGOGQL, "uvicorn"), "tangogql.main:app", "--host", "127.0.0.1"]
        variables = {"TANGOGQL_NO_AUTH": "true", "TANGOGQL_LOGGING_CONFIG": ""}
        site.run([*command, "--port", port], env=variables, cwd=tmp_path)
        for name in WATCHED:
            device, attribute = name.rsplit("/", 1)
            wait_until(lambda d=device, a=attribute: site.proxy(d).read_attribute(a).name)
        wait_for_port(port)

        devices = {device["name"]: device for device in ask(BROWSE)["devices"]}
        attributes = {
            f"{name}/{each['name']}".lower(): each
            for name, device in devices.items()
            for each in device["attributes"]
        }
        assert (attributes[KATCP]["label"], attributes[KATCP]["unit"]) == ("rx.lna-temp", "K")
        assert attributes[MCS]["unit"] == "°F"
        assert attributes[ALARM]["enumLabels"][:3] == ["NORMAL", "ALARM", "ACKNOWLEDGED"]
        assert "Ack" in [each["name"] for each in devices["demo/elt/alarms"]["commands"]]

        address = f"ws://127.0.0.1:{port}/socket"
        with connect(address, subprotocols=["graphql-ws"], proxy=None, max_queue=None) as socket:
            socket.send(json.dumps({"type": "connection_init"}))
            latest = {}

            def subscribe(*names):
                fields = "{device attribute value}"
                query = f"subscription {{attributes(fullNames: {json.dumps(names)}) {fields}}}"
                start = {"type": "start", "id": names[0], "payload": {"query": query}}
                socket.send(json.dumps(start))

            def receive():
                message = json.loads(socket.recv(PATIENCE))
                if message["type"] == "data":
                    frame = message["payload"]["data"]["attributes"]
                    latest[f"{frame['device']}/{frame['attribute']}".lower()] = frame["value"]
                return latest

            # Tango can refuse a process's first subscriptions if its threads make them at once.
            subscribe(WATCHED[0])
            wait_until(receive)
            subscribe(*WATCHED[1:])
            wait_until(lambda: len(receive()) == len(WATCHED))
            assert (latest[STATE], latest[ALARM], latest[DELAY_LINE]) == ("STANDBY", 0, False)

            mutate('setAttributeValue(device: "demo/secop/cryostat" name: "cryo_target" value: 11)')
            for device, name, argument in (
                ("elt/master", "On", ""),
                ("mcs/shelter", "Request", 'argin: "TMP 80"'),
                ("delayline/line", "Follow", "argin: [1]"),
            ):
                mutate(f'executeCommand(device: "demo/{device}" command: "{name}" {argument})')
            wanted = {STATE: "ON", SECOP: 11, DELAY_LINE: True}
            wait_until(lambda: wanted.items() <= receive().items() and latest[MCS] > 78)
            # Not through TangoGQL, which carries out a command with an empty reply and then fails.
            site.proxy("demo/katcp/receiver").sim_set(["rx.lna-temp", "30"])
            wait_until(lambda: (receive()[KATCP], latest[ALARM]) == (30, 1))

            # It would fall back to polling without a word.
            kinds = ask("{metrics {subscribedAttrs {name eventType}}}")["metrics"]
            assert {
                each["name"].lower(): each["eventType"] for each in kinds["subscribedAttrs"]
            } == dict.fromkeys(WATCHED, "CHANGE_EVENT")
