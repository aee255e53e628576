import csv
import io

import pytest
from click.testing import CliRunner
from matplotlib.image import imread

from ska_elements.cli import main
from tests.archive.rig import T0, Rig

SPAN = "--since", "2023-11-14 22:13:20", "--until", f"{T0 + 100}"


@pytest.fixture
def run(tmp_path):
    with Rig(str(tmp_path / "a.db"), tmp_path / "spool") as rig:
        for at in range(1, 5000):
            if at == 2000:
                rig.lose("x", 40)
            elif not 2000 < at < 3000:
                rig.hear("x", 100 if at == 1001 else at % 2, at / 50)
        rig.track("mode", "scalar_devenum_rw", labels=["off", "on"])
        rig.hear("mode", 1, 1, set_point=0)
        rig.track("text", "scalar_devstring_ro")
        rig.hear("text", "=1+1\x1b[2J", 1)
        rig.track("wave", "array_devshort_ro")
        rig.hear("wave", [-1, 2], 1)
        rig.hear("huge", 1e308, 1)
        rig.hear("huge", -1e308, 2)
        rig.write(100)

    def run(*words, status=0):
        result = CliRunner().invoke(main, ["archive", *map(str, words), "--database", rig.url])
        assert result.exit_code == status, result.output
        assert not isinstance(result.exception, Exception)
        return result.output

    return run


def test_list_and_get(run):
    assert run("list", "*/M*").split()[2:] == [
        "tango://here:10000/lab/a/1/mode",
        "scalar_devenum_rw",
    ]
    assert run("get", "lab/a/1/mode", *SPAN).splitlines() == [
        "TIME                         VALUE [K]  SET_POINT  QUALITY  ERROR",
        "2023-11-14T22:13:21.000000Z  on         off        VALID",
    ]
    assert "INVALID  nothing has come from the archiver since" in run("get", "lab/a/1/mode")
    assert "[-1, 2]" in run("get", "lab/a/1/wave", *SPAN)
    assert "\x1b" not in run("get", "lab/a/1/text", *SPAN)

    def rows(*words):
        return list(csv.DictReader(io.StringIO(run("get", *words, *SPAN, "--csv"))))

    assert rows("lab/a/1/text")[0]["value"] == "'=1+1\\x1b[2J"
    assert [(r["value"], r["maximum"], r["error"]) for r in rows("lab/a/1/x", "--points", 1)] == [
        ("", "", "lost"),
        ("1.0", "100.0", ""),
    ]
    assert run("list", "wav") == run("list", "lab/a/1/wave") != run("list", "lab/a/1")
    assert "no archived attribute matches" in run("list", "nothing*", status=1)
    assert "is not in the archive" in run("get", "lab/a/1/y", status=1)
    assert '"teatime" is not a time' in run("get", "lab/a/1/x", "--since", "teatime", status=2)


def test_rename_joins_the_histories_that_get_mentions(run, tmp_path):
    with Rig(str(tmp_path / "a.db"), tmp_path / "spool", home="tango://there:1/") as rig:
        rig.hear("huge", 5, 200)
        rig.write(300)
    get = "get", "tango://there:1/lab/a/1/huge", *SPAN[:2]
    assert "there is also tango://here:10000/lab/a/1/huge" in run(*get)
    assert "`ska-elements archive rename tango://here:10000 tango://there:1`" in run(*get)
    assert "archive rename" in run("get", "lab/a/1/huge", status=1)
    assert run("rename", "tango://here:10000", "there:1").count("tango://there:1/") == 5
    assert ("1e+308" in run(*get), "5.0" in run(*get), "also" in run(*get)) == (True, True, False)
    assert "is not in the archive" in run("rename", "a/b/c", "a/b/d", status=1)
    missing = ["archive", "rename", "a/b/c", "a/b/d", "--database", str(tmp_path / "typo.db")]
    assert "no such file" in CliRunner().invoke(main, missing).output
    assert not (tmp_path / "typo.db").exists()


def test_a_plot_shows_the_peak_and_no_line_in_the_gap(run, tmp_path):
    run("plot", "lab/a/1/x", *SPAN, "-o", tmp_path / "x.png")
    pixels = imread(tmp_path / "x.png")
    blue = pixels[..., 2] - pixels[..., 0] > 0.2
    left, right = blue.any(axis=0).nonzero()[0][[0, -1]]
    share = (blue[:, left:right].sum(axis=0), right - left)

    def height(start, end):
        return share[0][round(start * share[1]) : round(end * share[1])].max()

    assert height(0.19, 0.21) > 200 > height(0.22, 0.39) > 0 == height(0.41, 0.59)
    run("plot", "lab/a/1/mode", "lab/a/1/wave", "lab/a/1/huge", *SPAN, "-o", tmp_path / "two.svg")
    run(
        "plot",
        "lab/a/1/x",
        "--since",
        "2001-01-01",
        "--until",
        "2002-01-01",
        "-o",
        tmp_path / "e.pdf",
    )
    assert "holds no numbers" in run("plot", "lab/a/1/text", *SPAN, status=1)
    assert "No such file" in run("plot", "lab/a/1/x", "-o", tmp_path / "no/x.png", status=1)


def test_a_reduced_array_is_not_drawn_through_a_gap(run, tmp_path):
    with Rig(str(tmp_path / "a.db"), tmp_path / "spool") as rig:
        rig.track("burst", "array_devshort_ro")
        for at in [*range(1, 2000), *range(3000, 5000)]:
            rig.hear("burst", [-1, 2], at / 50)
            if at == 1999:
                rig.lose("burst", 39.980_01)
        rig.write(100)
    run("plot", "lab/a/1/burst", *SPAN, "-o", tmp_path / "burst.png")
    pixels = imread(tmp_path / "burst.png")
    drawn = (pixels[..., 2] - pixels[..., 0] > 0.2).any(axis=0).nonzero()[0]
    shares = (drawn - drawn[0]) / (drawn[-1] - drawn[0])
    assert not shares[(shares > 0.41) & (shares < 0.59)].size
