"""An operator's work with alarms, in Chromium."""

import json
import re

import pytest
from playwright.sync_api import expect

from tests.console.browser import browsing, check_layout, confirm, row, show
from tests.console.serving import Console
from tests.devices.alarm_site import HANDLER, journal, put, start_gauges, start_handler

pytestmark = pytest.mark.system

MARKUP = "<img src=x onerror=alert(1)>'\"</td>"
COMMENT = "It\u2019s 50 Ω, not \\u03a9"


def test_an_alarm_is_tripped_seen_acknowledged_and_shelved(site):
    start_gauges(site, a="Gauge")
    server, handler = start_handler(
        site,
        f"tag=Leak;formula=vac/gauge/a/p > 1;priority=high;message={MARKUP};response=Shut valve 3;"
        "url=javascript:alert(1)",
        "tag=Warm;formula=vac/gauge/a/t > 1;priority=low",
    )
    with browsing(Console(site, "--include", "vac/*").address) as page:
        counts, leak = page.locator("#counts"), row(page, f"alarm {HANDLER} Leak")
        expect(counts).to_have_text("No alarms")
        expect(page.locator(".badge, .banner:visible")).to_have_count(0)

        show(page, "device", name="vac/gauge/a")
        page.get_by_role("button", name="Set", exact=True).click()
        confirm(page, value='[["p", 2, null], ["t", 2, null]]')
        page.locator("dialog").get_by_role("button", name="Close").click()
        expect(counts).to_have_text(re.compile(r"1 HIGH\s+1 LOW\s+2 unacknowledged"))
        expect(page).to_have_title("(2) Console")
        page.locator("nav").get_by_text("Alarms").click()
        expect(page.locator("#list .name.strong")).to_have_text(["Leak", "Warm"])
        for text in ("Unacknowledged", MARKUP, "Response: Shut valve 3"):
            expect(leak).to_contain_text(text)
        expect(page.locator("img, a[href^=javascript]")).to_have_count(0)
        check_layout(page)

        leak.get_by_role("button", name="Acknowledge").click()
        expect(page.locator("#note")).to_have_text(MARKUP)
        confirm(page, comment="on my way; 5 Ω")
        expect(leak).to_contain_text("Acknowledged by night shift (browser 127.0.0.1)")
        expect(leak).to_contain_text("on my way")
        expect(counts.locator(".flashing")).to_have_text("1 LOW")
        expect(counts.locator(".hollow")).to_have_text("1 HIGH")
        entry = journal(handler, tag="Leak")[-1]
        assert (entry["event"], entry["user"]) == ("ack", "night shift (browser 127.0.0.1)")
        assert entry["comment"] == "on my way; 5 Ω"

        leak.get_by_role("button", name="Shelve").click()
        expect(page.locator("[name=user]")).to_have_value("")
        page.get_by_role("button", name="I am night shift").click()
        expect(page.locator("[name=user]")).to_have_value("night shift")
        confirm(page, value="2h")
        expect(page.locator("output")).to_contain_text("at most 60 min")
        confirm(page, value="10min")
        expect(leak).to_have_count(0)
        assert journal(handler, tag="Leak")[-1]["detail"] == "for 600 s"
        counts.get_by_text("1 shelved").click()
        expect(leak).to_contain_text("The condition is present")
        leak.get_by_role("button", name="Unshelve").click()
        expect(page.locator("dialog [name=confirm]")).to_have_text("Unshelve and acknowledge")
        confirm(page)
        expect(page.locator("#list")).to_contain_text("No alarm is shelved")

        show(page, "journal", tag="leak")
        events = page.locator("#entries td:nth-child(4)")
        expect(events).to_contain_text(["unshelve", "shelve", "ack", "rise"])
        check_layout(page)
        put(site, "a", p=0)
        expect(events.first).to_have_text("return")
        show(page, "figures")
        expect(page.locator("tr", has_text="Ten worst").last).to_contain_text("Leak (1)")
        for text in ("low 50%, medium 0%, high 50%", "returned within 5 s"):
            expect(page.locator("main")).to_contain_text(text)
        expect(page.locator("main")).not_to_contain_text("720")
        check_layout(page)
        page.locator("tr", has_text="Ten worst").last.get_by_role("link", name="Warm").click()
        expect(events).to_have_text(["rise"])

        show(page, "alarms")
        handler.Load("tag=Shut;formula=vac/gauge/a/t > 1;protect=call vac/gauge/a Close")
        handler.Shelve(["Shut"])
        for text in ("Shelved", "PROTECTION SAFE", "call vac/gauge/a Close"):
            expect(row(page, f"alarm {HANDLER} Shut")).to_contain_text(text)
        check_layout(page)
        show(page, "figures")

        server.kill()
        expect(page.locator("main")).to_contain_text("NOT KNOWN")
        show(page, "alarms")
        expect(counts).to_contain_text("ALARMS UNKNOWN")
        expect(page.locator("#top .banner strong")).to_have_text(["Alarms are not being updated"])
        expect(page).to_have_title(re.compile("^✕ "))
        warm = row(page, f"alarm {HANDLER} Warm")
        expect(warm).to_contain_text("Last known: Unacknowledged")
        expect(warm.get_by_role("button", name="Acknowledge")).to_be_disabled()


def test_a_thousand_alarms_are_sorted_searched_and_acknowledged_by_the_page(site):
    start_gauges(site, a="Gauge")
    rules = [
        f"tag=A{n:03};formula=vac/gauge/a/p > 1;priority={'high' if n % 100 == 7 else 'low'}"
        for n in range(1000)
    ]
    late, broken = "tag=Late;formula=vac/gauge/a/t > 1;priority=high", "tag=Broken;formula=1 >"
    _, handler = start_handler(site, *rules, late, broken)
    put(site, "a", p=2)
    with browsing(Console(site).address) as page:
        show(page, "alarms")
        counts, tags = page.locator("#counts"), page.locator("#list .name.strong")
        expect(counts).to_contain_text("1001 unacknowledged")
        expect(counts).to_contain_text("1 NOT LOADED")
        expect(page.locator("#alarms .notice")).to_contain_text("Broken")
        expect(tags).to_have_count(100)
        shown = tags.all_inner_texts()
        assert shown[:12] == [*(f"A{n}07" for n in range(10)), "InputFailure", "A000"]

        page.get_by_role("button", name="Acknowledge page").click()
        put(site, "a", t=2)
        expect(tags.first).to_have_text("Late")
        confirm(page)
        expect(counts).to_contain_text("902 unacknowledged")
        assert sorted(handler.alarmAcknowledged) == sorted(shown)

        page.get_by_text("Next").click()
        expect(page.locator(".pager")).to_contain_text("101–200 of 1,002")
        search = page.get_by_role("searchbox")
        search.press_sequentially("a999 gauge", delay=60)
        expect(tags).to_have_text(["A999"])
        expect(search).to_be_focused()
        expect(page.locator("#filtered")).to_contain_text("hides 1,001")
        expect(counts).to_contain_text("12 HIGH")
        page.get_by_text("Clear it").click()
        expect(tags).to_have_count(100)
        show(page, "alarms", device="vac/gauge/a")
        expect(page.locator("#filtered")).to_contain_text("vac/gauge/a. The filter hides 1.")
        show(page, "alarms", device="ac/gauge/a")
        expect(page.locator("#filtered")).to_contain_text("hides 1,002")
        counts.get_by_text("12 HIGH").click()
        expect(tags).to_have_count(12)
        counts.get_by_text("1 NOT LOADED").click()
        expect(page.locator("#rules")).to_contain_text("Broken")
        show(page, "figures")
        expect(page.locator("main")).to_contain_text("FLOOD")
        missed = page.locator("tr", has_text="OFF TARGET").locator("td:first-child")
        expect(missed).to_contain_text(["Average", "Peak", "Time in flood"])
        show(page, "overview")
        expect(page.locator("#urgent .w-state")).to_have_text(5 * ["Unacknowledged"])


def test_an_action_hits_only_what_was_seen_and_text_comes_back_as_typed(site, tmp_path):
    start_gauges(site, a="Gauge")
    rules, message = tmp_path / "rules.yaml", r"Przeciążenie 50 Ω in C:\u0141"
    leak_rule = f"tag=Leak;formula=vac/gauge/a/p > 1;message={message}"
    rules.write_text(f"- {leak_rule}\n- tag=Warm;formula=vac/gauge/a/t > 1")
    _, handler = start_handler(site, RuleFile=rules)
    put(site, "a", p=2, t=2)
    with browsing(Console(site).address) as page:
        show(page, "alarms")
        leak, warm = (row(page, f"alarm {HANDLER} {tag}") for tag in ("Leak", "Warm"))
        output, dialog = page.locator("output"), page.locator("dialog")

        def rise_again_behind(button):
            put(site, "a", p=0)
            expect(leak).to_contain_text("Returned")
            button.click()
            put(site, "a", p=2)
            expect(leak).not_to_contain_text("Returned")
            confirm(page, user="Łukasz", comment=COMMENT)
            expect(output).to_contain_text("Leak: left as it is, since it has occurred again")
            assert handler.alarmLeak.name == "ALARM"

        expect(leak).to_contain_text(message)
        rise_again_behind(leak.get_by_role("button", name="Acknowledge"))
        dialog.get_by_role("button", name="Cancel").click()
        rise_again_behind(page.get_by_role("button", name="Acknowledge page"))
        expect(output).to_contain_text("Done for the 1 other.")
        dialog.get_by_role("button", name="Cancel").click()
        rise_again_behind(leak.get_by_role("button", name="Shelve"))
        dialog.get_by_role("button", name="Shelve it anyway").click()
        expect(leak).to_have_count(0)

        handler.Modify("tag=Warm;formula=vac/gauge/a/t > 1.5;message=Retuned;user=engineer")
        expect(warm).to_contain_text("Retuned")
        expect(warm).to_contain_text(f"by Łukasz (browser 127.0.0.1) “{COMMENT}”")

        handler.SetAlarmPriority(["Warm", "NEW"])
        warm.get_by_role("button", name="Acknowledge").click()
        handler.Ack(["Warm", "user=first"])
        confirm(page, comment="second")
        expect(output).to_have_text("Warm: nothing changed, since it is ACKNOWLEDGED, by first")
        dialog.get_by_role("button", name="Cancel").click()

        rules.write_text(f"- {leak_rule}\n- tag=Warm;formula=vac/gauge/a/t > 1;message=Edited")
        handler.Init()
        expect(page.locator("#alarms .notice")).to_contain_text("undone the Modify by engineer")
        show(page, "journal")
        for text in (COMMENT, "“second”", "handler down", "overridden"):
            expect(page.locator("#entries")).to_contain_text(text)
        check_layout(page)

        show(page, "device", name=HANDLER)
        page.get_by_role("button", name="Load", exact=True).click()
        confirm(page, value=f"tag=New;formula=1;message={message}")
        expect(output).to_have_text("Done.")
        assert json.loads(handler.GetAlarmRule("New"))["message"] == message


def test_a_rules_mistake_is_quoted_as_it_was_typed(site, tmp_path):
    typed = r"wysoką\u0141"
    (rules := tmp_path / "rules.yaml").write_text(f"- tag=A;formula=1;priority={typed}")
    start_handler(site, RuleFile=rules)
    with browsing(Console(site).address) as page:
        expect(page.locator("body")).to_contain_text(typed)
        show(page, "alarms")
        expect(page.locator("#alarms")).to_contain_text(typed)
        show(page, "device", name=HANDLER)
        expect(page.locator("p.reasons")).to_contain_text(typed)
        expect(page.locator("td", has_text=typed).first).to_be_visible()
        expect(page.locator("body")).not_to_contain_text(r"\u0105")
        page.get_by_role("button", name="Load", exact=True).click()
        confirm(page, value="tag=B;formula=1;priority=niską")
        expect(page.locator("output")).to_contain_text('priority "niską"')
