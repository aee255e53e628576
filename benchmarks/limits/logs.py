"""Log records on their way to syslog, to files and to a Logger's memory."""

import json
import socket

from benchmarks.limits.page import limit
from benchmarks.limits.trials import Cut, Refusal, letters, saved
from ska_elements.devices.logger.levels import read_request
from ska_elements.logs import consumer, files, recent, syslog
from ska_elements.logs.queue import LogQueue
from ska_elements.logs.record import MAX_MESSAGE, LoggingLevel, Record

_TEXT = 4096


def _record(message):
    return Record(1.7e9, LoggingLevel.INFO, "a/b/c", message)


def _heard(source="a/b/c", message="text"):
    return consumer.from_fields(["1700000000000", "INFO", source, message, "", ""])[0][0]


def _waiting(count):
    lane, lost = LogQueue("stuck", len, spawn=lambda name, work: None), []
    for number in range(count):
        lane.put(_record(str(number)), lost.append)
    return count - len(lost)


def _sent(transport, server, message):
    server.bind(("127.0.0.1", 0))
    if transport == "tcp":
        server.listen()
    sender = syslog.Sender(syslog.Server(transport, *server.getsockname()))
    sender.send([_record(message)])
    sender.close()


def _over_udp(message):
    with socket.socket(type=socket.SOCK_DGRAM) as server:
        _sent("udp", server, message)
        return len(server.recv(2**16))


def _over_tcp(message):
    with socket.socket() as server:
        _sent("tcp", server, message)
        with server.accept()[0] as connection, connection.makefile("rb") as stream:
            return len(stream.read().partition(b" ")[2])


def _file_sizes(size):
    log = files.LogFiles(saved("a.log", ""))
    records = [_record(letters(_TEXT))] * (size // _TEXT + 1)
    while records:
        del records[: log.append(records)]
    return [path.stat().st_size for path in log.newest.parent.iterdir()]


def _memory(count):
    memory = recent.Recent(200_000)
    for number in range(count):
        memory.add(_record(str(number).ljust(_TEXT)))
    return memory


def _remembered(count):
    return count - _memory(count).answer(recent.Query(after=0))["missed"]


def _answered(memory):
    answer = memory.answer(recent.Query(limit=recent.MAX_PAGE))
    assert answer["more"]
    return len(answer["records"])


def _recognised(senders):
    repeats = consumer.Repeats()
    envelopes = [consumer.Envelope(f"{number:x}", 1, frozenset()) for number in range(senders)]
    assert all(map(repeats.is_new, envelopes))
    return sum(not repeats.is_new(slip) for slip in reversed(envelopes))


def _in_records(source):
    return limit(source, limit(source).size // _TEXT)


def _up_to(most, slack):
    return range(most - slack, most + 1)


TRIALS = [
    Cut("logs, waiting", limit("logs.lane.CAPACITY"), int, _waiting),
    Cut(
        "logs, message",
        limit("logs.record.MAX_MESSAGE"),
        letters,
        lambda text: len(_heard(message=text).message),
        far=1000,
        keeps=_up_to(MAX_MESSAGE, 1),
    ),
    Cut(
        "logs, source",
        limit("logs.record.MAX_SOURCE"),
        letters,
        lambda text: len(_heard(source=text).source),
        far=10_000,
    ),
    Cut(
        "logs, syslog over UDP",
        limit("logs.syslog.MAX_DATAGRAM"),
        letters,
        _over_udp,
        far=1000,
        keeps=_up_to(syslog.MAX_DATAGRAM, 1),
    ),
    Cut(
        "logs, syslog over TCP",
        limit("logs.syslog.MAX_LINE"),
        letters,
        _over_tcp,
        far=1000,
        keeps=_up_to(syslog.MAX_LINE, 1),
    ),
    Cut(
        "logs, bytes of a file",
        limit("logs.files.MAX_BYTES"),
        int,
        lambda size: max(_file_sizes(size)),
        keeps=_up_to(files.MAX_BYTES, 2 * _TEXT),
    ),
    Cut(
        "logs, files",
        limit("logs.files.COUNT"),
        lambda n: n * files.MAX_BYTES,
        lambda size: len(_file_sizes(size)),
        far=5,
    ),
    Cut("logs, a Logger's text", _in_records("logs.recent.MAX_TEXT"), int, _remembered, far=20),
    Refusal(
        "logs, records asked for",
        limit("logs.recent.MAX_PAGE"),
        lambda n: json.dumps({"limit": n}),
        recent.parse_query,
        "from 1 to 10000",
        far=10**9,
    ),
    Cut("logs, text of an answer", _in_records("logs.recent.MAX_PAGE_TEXT"), _memory, _answered),
    Cut("logs, senders", limit("logs.consumer._MAX_SENDERS"), int, _recognised),
    Refusal(
        "logs, patterns of levels",
        limit("devices.logger_levels.MAX_PATTERNS"),
        lambda n: ["a/*"] * n,
        lambda patterns: read_request([4], patterns),
        "1 to 1000",
        far=1000,
    ),
]
