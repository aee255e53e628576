"""A password in DatabaseUrl. The database servers named here are closed ports on loopback."""

import pytest

from ska_elements.archive.location import PASSWORD_VARIABLE, parse_url
from tests.cli.test_register import register, run, value
from tests.facility.launched import Launched, children
from tests.harness import Site, free_port

SECRET = "s3cr3t"
PORT = free_port()
URL, SECRET_URL = (f"mariadb://me{word}@127.0.0.1:{PORT}/a" for word in ("", f":{SECRET}"))
OWN = "devices: {lab/elt/a: {class: Archiver, server: one, properties: {DatabaseUrl: %s}}}"
INHERITED = """
classes: {Archiver: {properties: {databaseurl: "%s"}}}
devices: {lab/elt/a: {class: Archiver}}
"""


def history(site, device="lab/elt/a"):
    versions = site.db.get_device_property_history(device, "DatabaseUrl")
    return str([list(each.get_value().value_string) for each in versions])


@pytest.mark.parametrize(
    "text", [OWN, INHERITED, OWN.replace("Archiver, server: ", "X, server: X/")]
)
def test_register_and_the_exports_refuse_it_and_name_the_variable(site, text):
    said = [register(site, text % SECRET_URL, *more, status=1) for more in ([], ["--dry-run"])]
    for form in ("dsconfig", "compose", "helm"):
        said.append(run("export", form, site.folder / "lab.yaml", status=1))
    for output in said:
        assert PASSWORD_VARIABLE in output and "lab.yaml:" in output and SECRET not in output
    assert not site.db.command_inout("DbGetDeviceWideList", "lab/*")


@pytest.mark.parametrize(
    "text",
    [
        OWN % f"mariadb://me:a,{SECRET}@h/a",
        OWN % f"mariadb://me:{SECRET}/x@h/a",
        OWN % f"[{SECRET_URL}, {SECRET_URL}]",
        OWN.replace("DatabaseUrl", "SpoolSize") % SECRET_URL,
        OWN.replace("DatabaseUrl: ", "DatabaseUrl:") % SECRET_URL,
        f"classes:\n Archiver:\n  properties:\n   DatabaseUrl: x://a:b #{SECRET}@h\n",
    ],
    ids=lambda text: text.replace(str(PORT), "PORT"),
)
def test_check_does_not_quote_it(tmp_path, text):
    (tmp_path / "lab.yaml").write_text(text)
    said = run("check", tmp_path / "lab.yaml", status=1)
    assert "lab.yaml:" in said and SECRET not in said


@pytest.mark.parametrize("later", [OWN % URL, OWN % "null"], ids=["changed", "unset"])
def test_register_erases_one_that_the_database_has_without_showing_it(site, later):
    register(site, OWN % URL)
    site.configure("lab/elt/a", DatabaseUrl=SECRET_URL)
    assert SECRET in history(site)
    for options in (["--dry-run"], []):
        said = register(site, later, "--prune", *options)
        assert "  - mariadb://me:***@" in said and SECRET not in said
    assert "is erased, but anyone could read it; change it" in said
    assert value(site, "lab/elt/a", "DatabaseUrl") == ([URL] if URL in later else [])
    assert SECRET not in history(site)
    assert "password" not in register(site, later).rpartition("lab.yaml")[2]


def test_one_that_was_typed_into_jive_is_kept_and_reported(site):
    register(site, OWN % "null")
    site.configure("lab/elt/a", DatabaseUrl=SECRET_URL)
    said = register(site, OWN % "null")
    assert "anyone can read the password in" in said and SECRET not in said
    assert value(site, "lab/elt/a", "DatabaseUrl") == [SECRET_URL]


@pytest.mark.forked
def test_up_gives_each_archiver_its_own_and_leaves_none_in_the_state_folder(tmp_path, monkeypatch):
    other = URL.replace("me@", "you@")
    (file := tmp_path / "lab.yaml").write_text(
        f"""
devices:
  lab/elt/a: {{class: Archiver, server: one, properties: {{DatabaseUrl: {SECRET_URL}}}}}
  lab/elt/b: {{class: Archiver, server: two, properties: {{DatabaseUrl: {SECRET_URL}}}}}
  lab/elt/c: {{class: Archiver, server: two, properties: {{DatabaseUrl: "{other}"}}}}
""".replace("you@", f"you:{SECRET}%40@")
    )
    state = tmp_path / "site/state"
    state.mkdir(parents=True)
    with Site(tmp_path / "earlier", database=state / "tango.db") as earlier:
        for name in ("lab/elt/a", "lab/elt/b"):
            earlier.add("Archiver", name, DatabaseUrl=SECRET_URL)
    with Launched(tmp_path / "site") as site:
        up = site.launch("up", file)
        variables = {name: child.environ() for name, child in children(up).items()}
        assert up.stop() == 0
    assert SECRET not in up.output and SECRET not in str(variables["database"])
    for path in state.rglob("*"):
        assert not path.is_file() or SECRET.encode() not in path.read_bytes(), path
    assert variables["one"][PASSWORD_VARIABLE] == SECRET
    monkeypatch.setattr("os.environ", variables["two"])
    assert [parse_url(url).password for url in (URL, other)] == [SECRET, f"{SECRET}@"]
