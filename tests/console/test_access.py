import pytest

from ska_elements.console.access import Policy
from ska_elements.model import ElementError

LOOPBACK, OPEN = Policy("127.0.0.1"), Policy("0.0.0.0", ("Console.Example",))


def visit(policy, host, peer="127.0.0.1", **headers):
    return policy.admit(peer, {"Host": host, "Origin": f"http://{host}", **headers}, is_page=False)


@pytest.mark.parametrize("host", ["127.0.0.1:8600", "LOCALHOST:1", "[::1]:8600", "localhost."])
def test_a_browser_on_this_host_may_act(host):
    visitor = visit(LOOPBACK, host)
    assert visitor.is_local and not LOOPBACK.refusal(visitor)


@pytest.mark.parametrize("policy", [LOOPBACK, OPEN])
@pytest.mark.parametrize(
    "host", ["other.example:8600", "127.0.0.1.other.example", "localhost@other.example", "", "[::1"]
)
def test_another_name_is_refused(policy, host):
    with pytest.raises(ElementError, match="does not answer to that name"):
        visit(policy, host)


@pytest.mark.parametrize(
    "origin",
    ["", "null", "http://other.example", "http://localhost:8601", "http://localhost:86001"],
)
def test_another_origin_is_refused(origin):
    with pytest.raises(ElementError, match="own pages"):
        visit(LOOPBACK, "localhost:8600", Origin=origin)


@pytest.mark.parametrize("host", ["console.example", "localhost:9000", "192.0.2.7:8600"])
def test_any_other_address_is_read_only_without_a_token(host):
    with pytest.raises(ElementError, match="read-only"):
        OPEN.authorise(visit(OPEN, host), "")


@pytest.mark.parametrize(
    ("host", "headers", "origin"),
    [
        ("localhost", {"X-Forwarded-For": "127.0.0.1, 192.0.2.9"}, "192.0.2.9 through 127.0.0.1"),
        ("localhost", {"X-Forwarded-For": "<b>"}, "unknown through 127.0.0.1"),
        ("localhost", {"Forwarded": "for=192.0.2.9"}, "unknown through 127.0.0.1"),
        ("console.example", {}, "unknown through 127.0.0.1"),
    ],
)
def test_a_browser_behind_a_proxy_is_remote(host, headers, origin):
    policy = Policy("127.0.0.1", ("console.example",))
    visitor = visit(policy, host, **headers)
    assert (visitor.is_local, visitor.origin) == (False, origin)
    assert "read-only" in policy.refusal(visitor)


def test_a_token_is_needed_even_on_loopback_and_read_only_outranks_it():
    visitor = visit(LOOPBACK, "localhost")
    Policy("127.0.0.1", token="right").authorise(visitor, " right\n")
    for token in ("", "righ", "rigΩt", "\ud800"):
        with pytest.raises(ElementError, match="token is wrong"):
            Policy("127.0.0.1", token="right").authorise(visitor, token)
    with pytest.raises(ElementError, match="--read-only"):
        Policy("127.0.0.1", token="right", read_only=True).authorise(visitor, "right")
