"""/metrics, as a real Prometheus reads it, and the alert rules in config/."""

import json
import math
import re
import signal
import urllib.parse
import urllib.request

import pytest
import yaml

from ska_elements.model import AdminMode, SimulationMode
from tests.console.serving import Console
from tests.deployment.tools import PROMETHEUS, output, tool
from tests.harness import PATIENCE, ROOT, free_port, wait_until

pytestmark = pytest.mark.system

RULES = ROOT / "config/prometheus-rules.yml"
HANDLER, ARCHIVER, RECEIVER = "lab/elt/alarms", "lab/elt/archiver", "lab/rx/1"
D = 'instance="a", device="d"'
WELL = {
    'up{job="ska-elements"}': 1,
    "ska_console_current": 1,
    f"ska_device_up{{{D}}}": 1,
    f"ska_device_well{{{D}}}": 1,
    f'ska_device_health{{{D}, health="FAILED"}}': 0,
}
FAILED = {f"ska_device_well{{{D}}}": 0, f'ska_device_health{{{D}, health="FAILED"}}': 1}
CASES = [
    ({}, []),
    ({'up{job="ska-elements"}': 0}, ["SkaConsoleDown"]),
    ({'up{job="ska-elements"}': "_"}, ["SkaConsoleDown"]),
    ({"ska_console_current": 0}, ["SkaConsoleNotCurrent"]),
    ({f"ska_device_up{{{D}}}": 0, f"ska_device_well{{{D}}}": 0}, ["SkaDeviceDown"]),
    ({f"ska_device_up{{{D}}}": 0}, []),  # NOT_FITTED
    (FAILED, ["SkaDeviceFailed", "SkaDeviceUnwell"]),
    (FAILED | {f'ska_device_mode{{{D}, mode="adminMode", value="MAINTENANCE"}}': 1}, []),
    ({"ska_alarm_handler_current": 0}, ["SkaAlarmsNotUpdated"]),
    ({'ska_alarms{state="ALARM", priority="high"}': 1}, ["SkaAlarmUnacknowledged"]),
    ({'ska_alarms{state="ACKNOWLEDGED", priority="high"}': 1}, []),
    ({"ska_blind_alarms": 1}, ["SkaAlarmsBlind"]),
    ({"ska_alarm_rule_errors": 1}, ["SkaRulesNotLoaded"]),
    ({"ska_failing_notification_routes": 1}, ["SkaNotificationsFail"]),
    ({"ska_input_lag_seconds": 6}, ["SkaInputLag"]),
    ({"ska_archive_spool_used_ratio": 0.6}, ["SkaSpoolFilling"]),
    ({"ska_archive_disk_used_ratio": 0.91}, ["SkaDiskFilling"]),
    ({"ska_archive_lost_events_total": "0+1"}, ["SkaHistoryLost"]),
    ({"ska_alarm_dropped_journal_entries_total": "0+1"}, ["SkaHistoryLost"]),
    ({"ska_dropped_events_total": "0+1"}, ["SkaEventsDropped"]),
    ({"ska_dropped_events_total": 7}, []),
]


def test_each_shipped_alert_fires_when_it_should_and_no_other(tmp_path):
    promtool = tool(PROMETHEUS, "promtool")
    output(promtool, "check", "config", ROOT / "config/prometheus.yml")
    shipped = {rule["alert"] for rule in yaml.safe_load(RULES.read_text())["groups"][0]["rules"]}
    assert shipped == {name for _, names in CASES for name in names}
    tests = [
        {
            "interval": "1m",
            "input_series": [
                {"series": series, "values": f"{value}x20"}
                for series, value in (WELL | change).items()
            ],
            "promql_expr_test": [
                {
                    "expr": 'count by (alertname) (ALERTS{alertstate="firing"})',
                    "eval_time": "15m",
                    "exp_samples": [{"labels": f'{{alertname="{n}"}}', "value": 1} for n in names],
                }
            ],
        }
        for change, names in CASES
    ]
    (tmp_path / "cases.yml").write_text(json.dumps({"rule_files": [str(RULES)], "tests": tests}))
    output(promtool, "test", "rules", tmp_path / "cases.yml")


def start_prometheus(site, console):
    """Run the shipped configuration, but faster. Give a function that asks it for values."""
    shipped = (ROOT / "config/prometheus.yml").read_text().replace("8600", str(console.port))
    config = yaml.safe_load(shipped.replace("15s", "1s")) | {"rule_files": [str(RULES)]}
    (file := site.folder / "prometheus.yml").write_text(json.dumps(config))
    address = f"127.0.0.1:{free_port()}"
    options = f"--storage.tsdb.path={site.folder / 'tsdb'}", f"--web.listen-address={address}"
    site.run([tool(PROMETHEUS, "prometheus"), f"--config.file={file}", *options]).wait_for("ready")
    opener = urllib.request.build_opener(urllib.request.ProxyHandler({}))

    def query(expression):
        url = f"http://{address}/api/v1/query?query={urllib.parse.quote(expression)}"
        with opener.open(url, timeout=PATIENCE) as answer:
            return [float(each["value"][1]) for each in json.load(answer)["data"]["result"]]

    return query


def test_prometheus_follows_an_element_and_takes_nothing_unknown_for_good(site):
    hot = f"tag=Hot;formula={RECEIVER}/rx_lna_temp > 90;priority=high"
    site.add("AlarmHandler", HANDLER, Rules=[hot, "tag=Bad;formula=>"])
    site.add("Archiver", ARCHIVER, Include=f"{RECEIVER}/State")
    site.add("ElementMaster", "lab/elt/master", Children=RECEIVER)
    site.add("KatcpBridge", RECEIVER, simulationMode=SimulationMode.TRUE)
    site.add("Subarray", "lab/subarray/1", SubID=1)
    site.add("KatcpBridge", "lab/rx/never", server="never")
    site.add("KatcpBridge", "lab/rx/spare", server="never", adminMode=AdminMode.NOT_FITTED)
    server, console = site.start(), Console(site)
    query = start_prometheus(site, console)

    def shows(expression, *values):
        wait_until(lambda: query(expression) == [*values], what=expression)

    rx = f'device="{RECEIVER}"'
    shows(f'ska_device_health{{{rx}, health="OK"}}', 1)
    shows(f'ska_device_mode{{{rx}, mode="simulationMode", value="TRUE"}}', 1)
    shows('ska_device_health{device="lab/rx/never", health="UNKNOWN"}', 1)
    shows('count(ALERTS{alertname="SkaDeviceDown"})', 1)  # and not the spare
    shows(f"ska_input_lag_seconds{{{rx}}} >= bool 0", 1)
    shows('ska_queued_commands{device="lab/elt/master"}', 0)
    shows("ska_alarm_rule_errors", 1)
    shows("ska_waiting_notifications", 0)
    shows("ska_archive_spool_used_ratio", 0)
    shows("ska_archive_lost_events_total", 0)
    archiver = site.proxy(ARCHIVER)
    wait_until(lambda: query("ska_archive_disk_used_ratio") == [archiver.diskUsage / 100])
    df = int(output("df", "--output=pcent", site.folder).split()[1].rstrip("%"))
    assert archiver.diskUsage == pytest.approx(df, abs=1)
    high = 'ska_alarms{state="ALARM", priority="high"}'
    site.proxy(RECEIVER).sim_set(["rx.lna-temp", "99"])
    wait_until(lambda: "Hot" in site.proxy(HANDLER).alarmUnacknowledged)
    wait_until(lambda: query(high)[0] >= 1)
    shelved = 'ska_alarms{state="SHELVED", priority="low"}'
    shows(shelved, 0)

    page = console.request("GET", "/metrics")[1]
    output(tool(PROMETHEUS, "promtool"), "check", "metrics", input=page)
    served = set(re.findall(r"^ska_\w+", page, re.MULTILINE))
    assert set(re.findall(r"ska_\w+", RULES.read_text())) <= served
    manual = (ROOT / "docs/how-to/prometheus.md").read_text()
    assert set(re.findall(r"`(ska_\w+)", manual)) == served
    assert console.request("GET", "/metrics", Host="elsewhere.example")[0] == 403

    server.send(signal.SIGSTOP)
    shows("sum(ska_device_up)", 0)
    shows('sum(ska_device_health{health!="UNKNOWN"})', 0)
    shows(f'ska_device_mode{{{rx}, mode="adminMode", value="UNKNOWN"}}', 1)
    shows('count(ALERTS{alertname="SkaAlarmsNotUpdated"})', 1)
    assert query(high)[0] >= 1
    for unknown in (shelved, "ska_archive_disk_used_ratio", "min(ska_input_lag_seconds)"):
        assert math.isnan(*query(unknown)), unknown

    site.database_process.kill()
    shows("ska_console_current", 0)
    assert Console(site).request("GET", "/metrics")[0] == 503
