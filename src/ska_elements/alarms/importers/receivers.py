"""PANIC's receivers, as lines of the Notify property and as a rule's commands."""

import re
import shlex
from collections.abc import Iterator
from urllib.parse import quote

from ska_elements.alarms.importers import patterns
from ska_elements.alarms.importers.sources import Source
from ska_elements.alarms.rules.rule import FIELDS

_RECEIVER = re.compile(r"ACTION\((?:[^()]|\([^()]*\))*\)|[^,;\s][^,;]*")
_MAIL = re.compile(r"(?:%?MAIL:)?([\w.+'-]+@[\w.-]+)", re.ASCII)
_ACTION = re.compile(r"ACTION\( *(\w+|\*) *: *(\w+) *[,;:] *([^,;]*?) *(?:[,;](.*))?\)", re.DOTALL)
_RETURNS = ("recovered", "reset", "autoreset")
_MOST_RECEIVERS = 1000

Route = tuple[str, str]
"""The field `to` of a Notify line, and the fields that follow its tags."""


class Receivers:
    """Those of one PyAlarm device. `notes` gets what must be done before they are reached."""

    def __init__(self, source: Source, notes: list[str]) -> None:
        self._source, self._notes = source, notes
        entries = (line.partition("#")[0].partition(":") for line in source.lines("PhoneBook"))
        self._phone_book = {name.strip(): text for name, _, text in entries}
        reminder = source.setting("Reminder", "0")
        self._repeat = (
            f";repeat={int(reminder)}s" if re.fullmatch("0*[1-9][0-9]*", reminder) else ""
        )

    def of(self, tag: str, own: str, fields: dict[str, str], notes: list[str]) -> Iterator[Route]:
        """Give an alarm's routes, and put its actions among its rule's `fields`."""
        found = [own.partition("#")[0], *self._global(tag)]
        # PANIC looks an entry's own entries up once more, and no further.
        for _ in range(3):
            listed = dict.fromkeys(
                each.strip() for text in found for each in _RECEIVER.findall(text)
            )
            if len(listed) > _MOST_RECEIVERS:
                raise ValueError(f"it has more than {_MOST_RECEIVERS:,} receivers")
            found = [self._phone_book.get(each, each) for each in listed]
        for receiver in listed:
            if mail := _MAIL.fullmatch(receiver):
                yield self._mail(mail[1]), self._repeat
            elif chat := re.fullmatch(r"%?TG: *(-?[0-9]+|@\w+)", receiver, re.ASCII):
                self._notes.append("Put the token of TGConfig in the variable TELEGRAM_TOKEN.")
                yield f"tgram://${{TELEGRAM_TOKEN}}/{chat[1]}", ""
            elif phone := re.fullmatch(r"%?SMS: *(\+?[0-9][0-9 -]*)", receiver):
                self._notes.append(
                    "PANIC sent SMS through the site's own smslib. Put an SMS service's Apprise "
                    "URL, up to the receiver's number, in the variable SMS_GATEWAY."
                )
                if fields["priority"] != "log":
                    yield f"${{SMS_GATEWAY}}/{re.sub('[ -]', '', phone[1])}", ""
            elif action := _ACTION.fullmatch(receiver):
                try:
                    notes += filter(None, [_add_action(action, fields)])
                except ValueError as error:
                    notes.append(f"{receiver[:200]} is left out: {error}")
            else:
                is_alias = receiver.startswith("%")
                why = (
                    "the source has no such PhoneBook entry" if is_alias else "we have no such kind"
                )
                notes.append(f"the receiver {receiver[:100]} is left out: {why}")

    def _global(self, tag: str) -> Iterator[str]:
        for line in self._source.lines("GlobalReceivers"):
            masks, colon, receivers = line.partition(":")
            each = masks.split(",") if colon else []
            wanted = [mask for mask in each if not mask.startswith("!")] or ["*"]
            barred = [mask[1:] for mask in each if mask.startswith("!")]
            try:
                if _matches(wanted, tag) and not _matches(barred, tag) and line != "0":
                    yield receivers if colon else line
            except ValueError as error:
                self._notes.append(f"A line of GlobalReceivers is left out: {error}.")

    def _mail(self, address: str) -> str:
        method = self._source.setting("MailMethod")
        server = re.fullmatch(r"smtp:([\w.-]+)(?::([0-9]+))?", method, re.ASCII)
        host, port = server.groups("25") if server else ("localhost", "25")
        sender = self._source.setting("FromAddress")
        if not server:
            self._notes.append("No mail server is named, so Notify has localhost:25.")
        if not _MAIL.fullmatch(sender):
            sender = f"alarms@{address.partition('@')[2]}"
            self._notes.append(f"No FromAddress is a mail address, so Notify has from={sender}.")
        return f"mailto://{host}:{port}?from={quote(sender, '@')}&to={quote(address, '@')}"


def _matches(masks: list[str], tag: str) -> bool:
    return any(patterns.matcher(mask)(tag) for mask in masks)


def _add_action(action: re.Match[str], fields: dict[str, str]) -> str:
    """Put an action in a rule's fields, and say what differs. A ValueError says why not."""
    event, kind, target, arguments = action[1].lower(), action[2], action[3], action[4]
    key = "on_command" if event in ("alarm", "*") else "off_command" if event in _RETURNS else ""
    if kind not in ("command", "attribute"):
        raise ValueError("a handler runs no programs")
    if not key:
        raise ValueError("a rule acts only when its alarm rises or returns")
    target = re.sub(r"^(?=[\w.-]+:[0-9]+/)", "tango://", target)
    device, _, name = target.rpartition("/")
    words = [_word(each, fields) for each in re.split("[,;]", arguments)] if arguments else []
    line = shlex.join(["call" if kind == "command" else "write", device, name, *words])
    FIELDS[key](line)
    if key not in fields:
        fields[key] = target if kind == "command" and not words else line
        when = "rises" if key == "on_command" else "returns"
        return "" if event == "alarm" else f"{action[0]} now runs when the alarm {when}"
    if key == "off_command":
        raise ValueError("a rule has one off_command")
    fields["protect"] = "; ".join(filter(None, (fields.get("protect"), line)))
    fields["protect_if_blind"] = "false"
    return f"{action[0]} became a protection, which is retried and runs even while shelved"


def _word(argument: str, fields: dict[str, str]) -> str:
    """Read `int(1)`, `'text'` or `$ALARM`. The type is taken from the command, when it is run."""
    typed = re.fullmatch(r"(?:int|float|str)\((.*)\)", argument := argument.strip())
    text = typed[1].strip() if typed else argument
    is_quoted = len(text) > 1 and text[0] == text[-1] and text[0] in "'\""
    word = text[1:-1] if is_quoted else text
    known = dict.fromkeys(("ALARM", "TAG", "NAME"), fields["tag"])
    known["DESCRIPTION"] = fields["message"]
    keyword = re.compile(rf"\$({'|'.join(known)})")
    if "$" in keyword.sub("", word) or not (is_quoted or re.fullmatch(r"-?[\w$./: ]+", word)):
        raise ValueError(f"PANIC works out {argument[:40]} when it acts")
    return keyword.sub(lambda found: known[found[1]], word)
