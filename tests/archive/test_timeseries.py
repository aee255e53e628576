import csv
import io

import numpy as np
import pytest
from astropy import units
from click.testing import CliRunner
from matplotlib.image import imread

from ska_elements import archive
from ska_elements.archive import reader
from ska_elements.cli import main
from tests.archive.rig import T0, Rig

NAMES = [f"lab/a/1/{name}" for name in ("x", "mode", "text", "count")]
LONG = "A_LABEL_THAT_IS_FAR_TOO_LONG_FOR_A_FIXED_MARGIN"


@pytest.fixture
def database(tmp_path):
    with Rig(str(tmp_path / "a.db"), tmp_path / "spool") as rig:
        rig.track("mode", "scalar_devenum_rw", labels=["=off", LONG])
        rig.track("text", "scalar_devstring_ro")
        rig.track("count", "scalar_devlong_ro")
        rig.hear("x", -1.5, 1)
        rig.hear("mode", 0, 2.000001, set_point=1)
        rig.hear("text", "@SUM(A1),\n", 2.000001)
        rig.hear("count", 7, 2.000001)
        rig.lose("x", 4)
        rig.hear("mode", 1, 5)
        rig.hear("x", 3, 6)
        rig.write(8)
    return rig.url


def run(database, *words, status=0):
    span = "--since", T0, "--until", T0 + 10, "--database", database
    result = CliRunner().invoke(main, list(map(str, ["archive", words[0], *span, *words[1:]])))
    assert result.exit_code == status, result.output
    assert not isinstance(result.exception, Exception)
    return result.output


def test_export_holds_values_and_leaves_gaps_empty(database, tmp_path):
    def rows(*words):
        table = csv.reader(io.StringIO(run(database, *words)))
        return [(row[0].removeprefix("2023-11-14T22:13:"), *row[1:]) for row in table]

    text = "'@SUM(A1),\\n"
    assert rows("export", *NAMES[:3]) == [
        ("time", "lab/a/1/x [K]", "lab/a/1/mode [K]", "lab/a/1/text [K]"),
        ("20.000000Z", "", "", ""),
        ("21.000000Z", "-1.5", "", ""),
        ("22.000001Z", "-1.5", "'=off", text),
        ("24.000000Z", "", "'=off", text),
        ("25.000000Z", "", LONG, text),
        ("26.000000Z", "3.0", LONG, text),
        ("28.000000Z", "", "", ""),
    ]
    regular = rows("export", "*/x", "--every", "3s")[1:]
    assert [row[1] for row in regular] == ["", "-1.5", "3.0", ""]
    assert rows("get", NAMES[1], "--csv")[1][2:4] == ("'=off", LONG)
    run(database, "export", *NAMES, "-o", file := tmp_path / "a.csv")
    assert file.read_text() == run(database, "export", *NAMES)
    assert "is not in the archive" in run(database, "export", "a/b/c/d", "-o", file, status=1)
    assert file.read_text()
    assert "must end in .csv" in run(database, "export", NAMES[0], "-o", database, status=2)
    assert "matches *y" in run(database, "export", "*y", status=1)
    too_fine = "export", NAMES[0], "--every", "1ms", "--since", "2020-01-01"
    assert "the limit is 10,000,000" in run(database, *too_fine, status=1)


def test_a_timeseries_has_units_and_masks_and_goes_to_pandas(database):
    series = archive.read_timeseries(database, NAMES, T0, T0 + 10, every="3s")
    assert series.time[1].isot == "2023-11-14T22:13:23.000000"
    x = series[NAMES[0]]
    assert x.mask.tolist() == [True, False, False, True]
    assert x[2].to(units.mK).unmasked.value == 3000
    assert series[NAMES[1]].tolist() == [None, "=off", LONG, None]
    frame = series.to_pandas()
    assert frame.isna().to_numpy().tolist() == [[gap] * 4 for gap in (True, False, False, True)]
    assert frame.iloc[2].tolist() == [3, LONG, "@SUM(A1),\n", 7]
    assert len(archive.read_timeseries(database, NAMES[0])) == 4
    assert (
        archive.read_timeseries(database, NAMES, T0 - 9, T0 - 5).to_pandas().isna().all(axis=None)
    )


def test_a_plot_overlays_and_keeps_its_labels_inside(database, tmp_path):
    def picture(*words):
        run(database, "plot", *words, "-o", tmp_path / "p.png")
        return imread(tmp_path / "p.png")[..., :3]

    def orange(pixels):
        return (pixels[..., 0] - pixels[..., 2] > 0.6).sum()

    names = NAMES[0], NAMES[3], NAMES[1]
    stacked, overlaid = picture(*names), picture(*names, "--overlay")
    assert len(overlaid) < len(stacked) and orange(stacked) == 0 and orange(overlaid) > 300
    for pixels in (stacked, overlaid):
        assert pixels[[0, 1, -1]].min() == pixels[:, [0, 1, -1]].min() == 1


def test_what_is_too_much_for_one_answer_is_read_in_parts(tmp_path):
    from ska_elements.archive import catalogue
    from ska_elements.facility.records import ArchiverClient

    class Limited(ArchiverClient):
        def _history(self, name, since, until, points):
            listing = catalogue.look_up(rig.db, name)
            return reader.fetch(rig.db, listing, since, until, points, most_rows=40)

    with Rig(str(tmp_path / "a.db"), tmp_path / "spool") as rig:
        for step in range(1, 300):
            rig.hear("x", step, step / 7)
        rig.write(50)
        whole = archive.read(rig.url, NAMES[0], T0 - 10**7, T0 + 10**6)
        parts = Limited("", "").read_whole(NAMES[0], T0 - 10**7, T0 + 10**6)
    assert np.array_equal(parts.time, whole.time) and len(whole) == 300
    assert (parts.value.tolist(), parts.known_until) == (whole.value.tolist(), whole.known_until)
