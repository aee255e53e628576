"""Starting Loggers and talkers, and asking what a Logger has heard."""

import json

from tango import DevState

from tests.harness import wait_until

TALKER = "tests.peers.talker"
LOGGER = "test/elt/logger"


def start_logger(site, name=LOGGER, server="logger", **settings):
    site.add("Logger", name, server, **settings)
    return site.start(server), site.proxy(name, DevState.ON)


def start_talkers(site, *names, server="talk", **settings):
    for name in names:
        site.add("Talker", name, server, **settings)
    return site.start(server, TALKER), *(site.proxy(name, DevState.ON) for name in names)


def records(logger, **query):
    return json.loads(logger.GetLogs(json.dumps(query)))["records"]


def messages(logger, **query):
    return [record["message"] for record in records(logger, **query)]


def hears(logger, text, **query):
    """Wait for a record that holds some text, and return the newest."""
    return wait_until(lambda: records(logger, text=text, **query), what=f"a log of {text!r}")[-1]
