"""What a real rsyslogd makes of our records."""

import http.server
import json
import threading
from datetime import datetime

import pytest

from ska_elements.logs.record import LoggingLevel, Record
from ska_elements.logs.syslog import Sender, Server
from tests.devices.log_site import start_logger, start_talkers
from tests.harness import ROOT, Process, free_port, wait_for_port, wait_until
from tests.opensearch import opensearch

pytestmark = pytest.mark.system

TO_FILE = """
module(load="imudp") module(load="imtcp")
input(type="imudp" address="127.0.0.1" port="PORT")
input(type="imtcp" address="127.0.0.1" port="PORT")
template(name="t" type="string"
  string="%inputname%|%protocol-version%|%pri-text%|%app-name%|%procid%|%msg%\\n")
action(type="omfile" file="FOLDER/out" template="t")
"""


def rsyslogd(folder, configuration):
    (folder / "conf").write_text(f'global(workDirectory="{folder}")\n{configuration}')
    return ["/usr/sbin/rsyslogd", "-n", "-f", folder / "conf", "-i", "NONE"]


def test_devices_are_parsed_as_protocol_version_1_over_udp_and_tcp(site, tmp_path):
    port, out = free_port(), tmp_path / "out"
    command = rsyslogd(
        tmp_path, TO_FILE.replace("PORT", str(port)).replace("FOLDER", str(tmp_path))
    )
    daemon = site.run(command)
    wait_for_port(port)
    start_logger(site, StorageLoggingTarget=f"tcp://127.0.0.1:{port}")
    site.add("Talker", "test/talk/udp", "talk", StorageLoggingTarget=f"127.0.0.1:{port}")
    process, tcp = start_talkers(site, "test/talk/tcp")
    for talker in (tcp, site.proxy("test/talk/udp")):
        talker.Say(["ERROR", "one\n<0>1 forged", "25 \xb0C"])
    expected = {
        f"im{kind}|1|local0.err|ska-elements|{process.pid}|{text.format(f'test/talk/{kind}')}"
        for kind in ("tcp", "udp")
        for text in ("{}: one\\n<0>1 forged", "\ufeff{}: 25 \xb0C")
    }
    wait_until(lambda: out.read_text().count("\n") >= 4)
    assert set(out.read_text().splitlines()) == expected
    assert not list((site.folder / "state").glob("*.log"))

    daemon.stop()
    tcp.Say(["INFO", "while it was away"])
    site.run(command)
    wait_until(lambda: "while it was away" in out.read_text())


class Elasticsearch(http.server.BaseHTTPRequestHandler):
    """Only the bulk interface, and only as far as rsyslog needs it."""

    def do_GET(self):
        self._reply({"version": {"number": "8.0.0"}})

    def do_POST(self):
        body = self.rfile.read(int(self.headers["Content-Length"]))
        lines = [json.loads(line) for line in body.splitlines() if line]
        self.server.posted += [
            (self.path, *pair) for pair in zip(lines[::2], lines[1::2], strict=True)
        ]
        self._reply({"errors": False, "items": [{"index": {"status": 201}} for _ in lines[::2]]})

    def _reply(self, answer):
        self.send_response(200)
        self.end_headers()
        self.wfile.write(json.dumps(answer).encode())


def test_the_shipped_configuration_posts_documents_to_the_bulk_interface(tmp_path):
    port = free_port()
    with http.server.HTTPServer(("127.0.0.1", 0), Elasticsearch) as store:
        store.posted = []
        threading.Thread(target=store.serve_forever).start()
        shipped = (ROOT / "config/rsyslog.conf").read_text()
        moved = shipped.replace('"5140"', f'"{port}"').replace('"9200"', f'"{store.server_port}"')
        daemon = Process(rsyslogd(tmp_path, moved), tmp_path / "log", {"no_proxy": "*"})
        sender = Sender(Server("tcp", "127.0.0.1", port))
        texts = ['a "quoted": \\ word', "5 \u03a9"]
        try:
            wait_for_port(port)
            sender.send([Record(1.7e9 + 0.25, LoggingLevel.WARNING, "a/b/c", t) for t in texts])
            wait_until(lambda: len(store.posted) == 2)
        finally:
            sender.close()
            daemon.kill()
            store.shutdown()
    assert "error" not in daemon.output
    for (path, action, document), text in zip(store.posted, texts, strict=True):
        assert path.endswith("/_bulk")
        assert action == {"index": {"_index": "ska-elements-2023-11-14"}}
        assert datetime.fromisoformat(document["@timestamp"]).timestamp() == 1.7e9 + 0.25
        assert (document["device"], document["severity"]) == ("a/b/c", "warning")
        assert document["message"] == text


@pytest.mark.heavy
@pytest.mark.timeout(600)
def test_a_devices_records_are_found_in_opensearch_by_exact_fields(site, tmp_path):
    port, search_port = free_port(), free_port()
    shipped = (ROOT / "config/rsyslog.conf").read_text()
    moved = shipped.replace('"5140"', f'"{port}"').replace('"9200"', f'"{search_port}"')
    template = json.loads((ROOT / "config/index-template.json").read_text())
    with opensearch(search_port, tmp_path / "opensearch.log") as ask:
        assert ask("PUT", "/_index_template/ska-elements", template) == {"acknowledged": True}
        site.run(rsyslogd(tmp_path, moved), {"no_proxy": "*"})
        wait_for_port(port)
        start_logger(site, StorageLoggingTarget=f"tcp://127.0.0.1:{port}")
        process, one, ten = start_talkers(site, "test/talk/1", "test/talk/10")
        one.Say(["ERROR", 'the "cryocooler" is at 25 \xb0C\nand rising'])
        one.Say(["INFO", "calm"])
        ten.Say(["ERROR", "another cryocooler"])

        def found(*tests):
            answer = ask("POST", "/ska-elements-*/_search", {"query": {"bool": {"filter": tests}}})
            return [hit["_source"] for hit in answer.get("hits", {}).get("hits", [])]

        recent = {"range": {"@timestamp": {"gte": "now-10m"}}}
        wait_until(lambda: len(found(recent, {"match": {"message": "Cryocooler calm"}})) == 3)
        (error,) = found({"term": {"device": "test/talk/1"}}, {"term": {"severity": "err"}})
        assert error["message"] == 'the "cryocooler" is at 25 \xb0C\\nand rising'
        assert error["pid"] == str(process.pid)
        assert ask("GET", "/_cluster/health")["status"] == "green"
