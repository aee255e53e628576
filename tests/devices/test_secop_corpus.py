"""Other people's descriptions and transcripts, replayed to a bridge."""

import json

import numpy as np
import tango

from tests.harness import wait_until
from tests.protocols.secop.peers import ScriptedNode, attribute_names, in_thread

NAME = "lab/node/1"


def exchanges(transcript):
    """Map each request of a transcript to the lines that followed it."""
    found = {}
    for line in transcript.read_text().splitlines() if transcript.exists() else ():
        if line.startswith("> "):
            replies = found[line[2:]] = []
        else:
            replies.append(line[2:])
    found.pop("describe", None)
    return found


def accessibles(description):
    for module, content in description["modules"].items():
        for name, properties in content["accessibles"].items():
            yield f"{module}:{name}", properties


def example(info):
    """A value for a description that comes with no transcript."""
    members = info.get("members")
    match info["type"]:
        case "enum":
            return max(number for number in members.values() if number <= 100)
        case "tuple":
            return [example(member) for member in members]
        case "struct":
            return {name: example(member) for name, member in members.items()}
    return {"double": 1.5, "int": 2, "bool": True, "string": "text"}[info["type"]]


def assert_shows(proxy, names, label, info, wire):
    value, members = proxy[names[label]].value, info.get("members")
    if info["type"] == "enum":
        # frappy's demo sends status codes that it does not declare.
        numbers = sorted(members.values())
        assert numbers[value] == (wire if wire in numbers else wire // 100 * 100), label
    elif info["type"] in ("tuple", "struct"):
        assert json.loads(value) == wire, label
        for key, member in enumerate(members) if info["type"] == "tuple" else members.items():
            assert_shows(proxy, names, f"{label}.{key}", member, wire[key])
    elif info["type"] == "array" and members["type"] == "struct":
        assert json.loads(value) == wire, label
        for key in members["members"]:
            assert list(proxy[names[f"{label}.{key}"]].value) == [row[key] for row in wire]
    else:
        assert np.array(value).tolist() == wire, label


def assert_bridged(proxy, description, lines):
    reports = {}
    for action, name, data in (line.split(" ", 2) for line in lines if " [" in line):
        if action in ("update", "error_update"):
            reports[name] = json.loads(data)[0] if action == "update" else None
    names, commands = attribute_names(proxy), proxy.get_command_list()
    for label, properties in accessibles(description):
        info = properties["datainfo"]
        if info["type"] == "command":
            assert label.replace(":", "_") in commands
            continue
        writable = proxy.get_attribute_config(names[label]).writable != tango.AttrWriteType.READ
        assert writable == (not properties["readonly"]), label
        wire = properties["constant"] if "constant" in properties else reports[label]
        if wire is None:
            assert proxy[names[label]].quality == tango.AttrQuality.ATTR_INVALID, label
        else:
            assert_shows(proxy, names, label, info, wire)
    assert proxy.badInputs == 0


def test_one_bridge_follows_every_node_of_the_corpus_in_turn(site, corpus):
    files = sorted((corpus / "secop").glob("*.json"))
    assert len(files) >= 9
    node = ScriptedNode({})
    with in_thread(node) as (port, _):
        site.add("SecopBridge", NAME, Host="127.0.0.1", Port=port, SilenceTimeout=60)
        site.start()
        for file in files:
            description = json.loads(file.read_text())
            made_up = [
                f"update {label} {json.dumps([example(each['datainfo'])])}"
                for label, each in accessibles(description)
                if each["datainfo"]["type"] != "command" and "constant" not in each
            ]
            recorded = exchanges(file.with_suffix(".transcript.txt"))
            node.replies = ScriptedNode(description, made_up, recorded).replies
            proxy = site.proxy(NAME)
            proxy.Init()
            wait_until(lambda proxy=proxy: proxy.connected, what=file.name)
            assert json.loads(proxy.Describe()) == description
            assert_bridged(proxy, description, node.replies["activate"])
            if "change cryo:mode 1" in recorded:
                assert_requests_are_as_recorded(proxy, node)


def assert_requests_are_as_recorded(proxy, node):
    node.replies["change cryo:target 12.0"] = node.replies["change cryo:target 12"]
    proxy.write_attribute("cryo_target", 12)
    proxy.write_attribute("cryo_mode", 0)
    proxy.command_inout("cryo_stop")
    assert proxy["cryo_target"].value == 12
    assert {"change cryo:mode 1", "do cryo:stop"} <= set(node.requests)
