import json

from click.testing import CliRunner

from ska_elements.alarms import wire
from ska_elements.cli import main
from tests.devices.alarm_site import ALARM, RETURNED, expect, put, start_gauges, start_handler
from tests.harness import free_port, wait_until


def run(*arguments, status=0):
    result = CliRunner().invoke(main, [str(part) for part in arguments], catch_exceptions=False)
    assert result.exit_code == status, result.output
    return result


def alarms(*arguments, **options):
    return run("alarms", *arguments, **options)


def test_an_operators_shift(site):
    assert "has 0 alarm handlers" in alarms("list", status=1).output
    start_gauges(site, a="Gauge")
    process, handler = start_handler(
        site,
        "tag=Low;formula=vac/gauge/a/p > 1;priority=low",
        "tag=High;formula=vac/gauge/a/p > 1;priority=high;message=Hot \x1b[2J",
    )
    put(site, "a", p=2)
    expect(handler, "High", ALARM)
    handler.Ack([])
    listed = alarms("list", "--all").output.split("\n")
    assert [line.split()[:2] for line in listed[1:4]] == [
        ["High", "ALARM"],
        ["Low", "ALARM"],
        ["InputFailure", "NORMAL"],
    ]
    assert listed[1].endswith(r"Hot \x1b[2J")

    assert "No rule has a protection" in alarms("protections").output
    assert "did you mean High?" in alarms("ack", "Hihg", status=1).output
    assert "ACKNOWLEDGED" in alarms("ack", "high", "--user", "op", "-m", "5 Ω; seen").output
    assert "at most 60 min" in alarms("shelve", "Low", "--for", "2h", status=1).output
    assert "give a unit" in alarms("shelve", "Low", "--for", "2", status=2).output
    assert "SHELVED" in alarms("shelve", "Low", "--for", "10min").output
    assert "ACKNOWLEDGED" in alarms("shelve", "Low", "--undo").output
    assert "Nothing is unacknowledged" in alarms("ack", "--all").output
    rise, ack = alarms("history", "High", "--since", "1h").output.strip().split("\n")[1:]
    assert rise.endswith("vac/gauge/a/p=2.0")
    assert "op@" in ack
    assert '"5 Ω; seen"' in ack
    assert "low 50%, medium 0%, high 50%" in alarms("report").output
    assert "is not an AlarmHandler" in alarms("list", "--handler", "vac/gauge/a", status=1).output

    process.stop()
    assert "el/alarm/1: it " in alarms("list", status=1).output
    site.add("OwnHandler", "el/alarm/2", "own")
    site.db.put_class_property("OwnHandler", {"InheritedFrom": ["AlarmHandler"]})
    assert "choose from el/alarm/1, el/alarm/2" in alarms("list", status=1).output
    (file,) = (site.folder / "state").glob("*.sqlite")
    report = json.loads(alarms("report", "--journal", file, "--json").output)
    assert (report["annunciations"], report["worst"]) == (2, {"Low": 1, "High": 1})
    entries = json.loads(alarms("history", "--journal", file, "--json").output)
    events = [entry["event"] for entry in entries if entry["tag"]]
    assert events == ["rise", "rise", "ack", "refused", "shelve", "unshelve"]
    assert "handler down" in alarms("history", "--journal", file).output.splitlines()[-1]
    assert (
        "cannot be read as a journal" in alarms("history", "--journal", __file__, status=1).output
    )
    elsewhere = f"127.0.0.1:{free_port()}"
    assert elsewhere in alarms("list", "--tango-host", elsewhere, status=1).output


def test_an_action_names_its_occurrence_and_says_when_it_changes_nothing(site):
    start_gauges(site, a="Gauge")
    message, comment = "Za gorąco, voilà", "It\u2019s 50 Ω in C:\\u0141\\"
    rule = wire.encoded_rule(f"tag=High;formula=vac/gauge/a/p > 1;message={message}")
    _, handler = start_handler(site, rule, JournalEntries=10)

    def listed(state):
        wait_until(lambda: state in alarms("list").output)
        return alarms("list").output.splitlines()[1]

    put(site, "a", p=2)
    expect(handler, "High", ALARM)
    put(site, "a", p=0)
    expect(handler, "High", RETURNED)
    assert listed("RETURNED").endswith(message)
    seen = listed("RETURNED").split()[5]
    put(site, "a", p=2)
    expect(handler, "High", ALARM)
    for action in ("ack", "shelve"):
        assert "occurred again" in alarms(action, f"High{seen}", status=1).output
    assert handler.alarmHigh == ALARM
    alarms("ack", f"High{listed(' ALARM ').split()[5]}", "--user", "Łukasz", "-m", comment)
    assert "[by Łukasz]" in listed("ACKNOWLEDGED")
    again = alarms("ack", "High", "-m", "me too", status=1).output
    assert "nothing changed, since it is ACKNOWLEDGED, by Łukasz" in again
    assert "not shelved" in alarms("shelve", "High", "--undo", "-m", "late", status=1).output

    for value in [0, 2] * 20:
        put(site, "a", p=value)
    wait_until(lambda: json.loads(handler.GetAlarmData("High"))["rises"] == 22)
    history = alarms("history", "High").output
    for text in ("Łukasz@", f'"{comment}"', '"me too"', '"late"'):
        assert text in history
    reported = json.loads(alarms("report", "--json").output)
    live = json.loads(handler.GetAlarmStats())
    assert reported["annunciations"] == history.count(" rise ") == 5
    for key in ("since", "annunciations", "peak_rate", "chattering", "fleeting", "worst"):
        assert reported[key] == live[key]


def test_import_from_a_database(site):
    site.add("PyAlarm", "old/alarm/1", "Achtung/1", AlarmList=["HOT:a/b/c/t > tmax"])
    site.db.put_class_property("PyAlarm", {"Variables": ["tmax:40"]})
    imported = alarms("import", "--from", "achtung", "--device", "old/alarm/1")
    assert "formula: a/b/c/t > (40)" in imported.stdout

    site.db.put_device_property("old/alarm/1", {"AlarmReceivers": ["HOT:%OPS"], "Enabled": "False"})
    site.db.put_property("PANIC", {"PhoneBook": ["%OPS:TG:42"], "TGConfig": ["secret"]})
    imported = alarms("import", "--from", "panic", "--device", "old/alarm/1")
    assert "enabled: '0'" in imported.stdout
    assert "Notify: to=tgram://${TELEGRAM_TOKEN}/42;tag=HOT" in imported.stderr
    assert "secret" not in imported.output

    rule = {"tag": ["wind"], "formula": ["(a/b/c/w[1] > 9)"], "message": ["a; b"], "label": ["W"]}
    site.db.put_device_attribute_property("old/alarm/1", {"wind": rule})
    imported = alarms("import", "--from", "elettra", "--device", "old/alarm/1")
    assert "formula: a/b/c/w[1] > 9" in imported.stdout
    assert "message: a; b" in imported.stdout


def test_import_names_what_it_leaves_out_and_its_output_passes_check(tmp_path):
    (tmp_path / "old.txt").write_text(
        "HOT:a/b/c/t > 40\nANY:a/b/c/Reset()\nJUMP:a/b/c/t.delta > 2\n"
    )
    imported = alarms("import", "--from", "PANIC", tmp_path / "old.txt", status=1)
    assert "ANY: unsupported" in imported.stderr
    assert "JUMP: differs" in imported.stderr
    assert "1 carried over, 1 with a difference, 1 left out" in imported.stderr
    (tmp_path / "new.yaml").write_text(imported.stdout)
    assert "2 rules, 0 mistakes" in alarms("check", tmp_path / "new.yaml").output


def test_check_gives_the_line_of_every_mistake(tmp_path):
    (tmp_path / "r.csv").write_text("tag,formula\nA,a/b/c/t >\nB,Missing\nb,1\n")
    lines = alarms("check", tmp_path / "r.csv", status=1).stderr.strip().split("\n")
    assert sorted(line.split(":")[1] for line in lines) == ["2", "3", "4"]


def test_checking_a_facility_finds_bad_rules_and_dangling_devices(tmp_path):
    def mistakes(properties):
        (tmp_path / "f.yaml").write_text(
            "devices:\n  el/alarm/01:\n    class: AlarmHandler\n    adminMode: ONLINE\n"
            f"    properties: {json.dumps(properties)}\n"
        )
        return run("check", tmp_path / "f.yaml", status=1).output

    (tmp_path / "bad.yaml").write_text("A: 1 +\nB: (")
    (tmp_path / "good.yaml").write_text("A: 1")
    assert "formula column 3" in mistakes({"Rules": ["tag=A;formula=1+"]})
    assert "el/rx/09" in mistakes({"Rules": ["tag=A;formula=el/rx/09/t > 1"]})
    assert "bad.yaml:2: rule B" in mistakes({"RuleFile": "bad.yaml"})
    assert "already an alarm A" in mistakes({"Rules": ["tag=A;formula=1"], "RuleFile": "good.yaml"})
    assert "no alarm called b" in mistakes({"Rules": ["tag=A;formula=B"]})


def test_rules_in_a_facility_file_may_hold_any_text(site, tmp_path):
    message = r"Za gorąco in C:\u0141, voilà"
    (tmp_path / "f.yaml").write_text(
        "devices:\n  el/alarm/1:\n    class: AlarmHandler\n    server: one\n    properties:\n"
        f"      StateDirectory: state\n      Rules:\n      - tag=A;formula=1;message={message}\n"
    )
    run("register", tmp_path / "f.yaml")
    site.start()
    wait_until(lambda: message in alarms("list").output)


def test_a_rules_mistake_is_quoted_as_it_was_typed(site, tmp_path):
    typed = r"wysoką\u0141"
    (rules := tmp_path / "rules.yaml").write_text(f"- tag=A;formula=1;priority={typed}")
    _, handler = start_handler(site, RuleFile=rules)
    wait_until(lambda: handler.healthInfo)
    assert typed in alarms("list").stderr
    assert run("status").output.count(typed) == run("status").output.count("wysok") == 1
    comment = "50\u202fΩ\u3000です"
    alarms("ack", "--all", "-m", comment)
    assert comment in alarms("history").output
