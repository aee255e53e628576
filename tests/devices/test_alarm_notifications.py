import json
import signal
import socket

from click.testing import CliRunner

from ska_elements.cli import main
from ska_elements.devices import wait_for_result
from ska_elements.model import HealthState, ResultCode
from tests.devices.alarm_site import HANDLER, journal, put, start_gauges, start_handler
from tests.harness import PATIENCE, wait_until
from tests.mail import Hook, Mailbox, text_of

OPS, SECRET = "ops@example.org", "s3cret-token"


def alarms(*words):
    return CliRunner().invoke(main, ["alarms", *words], catch_exceptions=False)


def test_mail_outlasts_a_dead_server_and_a_kill_and_no_secret_shows(site, monkeypatch):
    monkeypatch.setenv("HOOK_TOKEN", SECRET)
    mail = Mailbox()
    with Hook() as hook:
        start_gauges(site, a="Gauge")
        process, handler = start_handler(
            site,
            "tag=High;formula=vac/gauge/a/p > 5;response=Close the valve",
            Notify=[
                f"to={mail.url(OPS)};name=mail;tag=High",
                f"to=json://127.0.0.1:{hook.port}/${{HOOK_TOKEN}};tag=High",
            ],
            Heartbeat=f"http://127.0.0.1:{hook.port}/alive/${{HOOK_TOKEN}}",
            HeartbeatPeriod=1,
        )
        put(site, "a", p=9)
        body = wait_until(lambda: next((b for p, b in hook.requests if p == f"/{SECRET}"), None))
        assert "vac/gauge/a/p = 9" in json.loads(body)["message"]
        wait_until(lambda: "notifications to mail fail" in str(handler.healthInfo))
        assert handler.healthState == HealthState.DEGRADED
        tried = alarms("test-notification")
        assert tried.exit_code == 1
        assert "mail: Connection error" in tried.output
        assert "${HOOK_TOKEN}: delivered" in tried.output
        put(site, "a", p=0)
        wait_until(lambda: any(each["event"] == "return" for each in journal(handler)))
        process.stop(signal.SIGKILL)

        with mail:
            site.start()
            message = mail.wait(OPS, "ALARM, now RETURNED High")
            assert "Response: Close the valve" in text_of(message)
            handler = site.proxy(HANDLER)
            wait_until(lambda: handler.healthState == HealthState.OK)
            assert "muted until" in alarms("mute", "--for", "2h").output
            assert "muted until" in str(handler.healthInfo)
            assert alarms("test-notification").exit_code == 0
            assert alarms("mute", "--undo").exit_code == 0
            assert handler.mutedUntil == 0

        def beats():
            return sum(path == f"/alive/{SECRET}" for path, _ in hook.requests)

        seen = beats()
        wait_until(lambda: beats() > seen)
    said = [journal(handler), handler.notificationRoutes, handler.healthInfo, tried.output]
    assert SECRET not in str([*said, *(each.output for each in site.processes)])
    assert "apprise" not in process.output  # whose own records hold parts of URLs


def test_init_during_a_delivery_that_hangs_neither_waits_nor_loses_it(site):
    mail = Mailbox()
    start_gauges(site, a="Gauge")
    with socket.create_server(("127.0.0.1", mail.port)) as silent:
        silent.settimeout(PATIENCE)
        _, handler = start_handler(
            site, "tag=High;formula=vac/gauge/a/p > 5", Notify=f"to={mail.url(OPS)};tag=High"
        )
        put(site, "a", p=9)
        connection, _ = silent.accept()
        trial = handler.TestNotification()
        handler.Init()
    with connection, mail:
        mail.wait(OPS, "ALARM High")
        assert wait_for_result(handler, trial, PATIENCE).code is not ResultCode.OK
        wait_until(lambda: handler.healthState == HealthState.OK)
