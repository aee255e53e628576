import csv
import io
import re
import sys

import numpy as np
import pytest
import yaml
from click.testing import CliRunner
from matplotlib.image import imread

from ska_elements.cli import main
from tests.harness import BIN, Process, free_port
from tests.protocols.delayline.fits.logs import commands, logs, status, table, telemetry, write
from tests.protocols.delayline.peers import T0


def run(*arguments):
    return CliRunner().invoke(main, list(map(str, arguments)), catch_exceptions=False)


def rows(*arguments):
    return list(csv.reader(io.StringIO(run("delayline", "export", *arguments).stdout)))


@pytest.fixture
def log(tmp_path):
    return write(tmp_path / "night.fits")


def test_probe_shows_the_simulator_with_its_scheduled_fault(tmp_path):
    port = free_port()
    command = ["sim", "delayline", "--lines", 2, "--port", port, "--fault", 0, "VME", "disconnect"]
    simulator = Process([BIN / "ska-elements", *command], tmp_path / "log")
    try:
        simulator.wait_for("connecting 7 subsystems")
        for seconds in (1, 5, 20):
            result = run("probe", "delayline", f"127.0.0.1:{port}", "--seconds", seconds)
            if result.output.count(".connected") >= 6:
                break
        assert simulator.stop() == 0
    finally:
        simulator.kill()
    assert re.search(r"TRLY2:Temp +float64 +1[12]\.\d+ +degC +VALID", result.output)
    (entry,) = yaml.safe_load(result.output[result.output.index("devices:") :])["devices"].values()
    heard = [f"{kind}{n}" for kind in ("SHEAR", "SYSTEM", "TRLY") for n in (1, 2)]
    assert entry["properties"]["ExpectedSubsystems"] == heard


def test_sim_and_probe_explain_mistakes():
    port = free_port()
    for arguments, cause in [
        (("sim", "delayline", "--port", port, "--lines", 11), "1<=x<=10"),
        (("sim", "delayline", "--port", port, "--fault", 1, "TRLY2", "gap"), "not one of VME"),
        (("sim", "delayline", "--port", port, "--codec", "serialise"), "neither msgpack"),
        (("probe", "delayline", f"127.0.0.1:{port}", "--seconds", 0.1), "no subsystem reported"),
    ]:
        result = run(*arguments)
        assert result.exit_code
        assert cause in result.stderr


def test_show(log):
    output = run("delayline", "show", log).stdout
    assert "1 DL_CMD, 1 DL_LOG, 1 DL_STATUS, 2 DL_TELEMETRY" in output
    assert re.search(r"TRLY1 +2 +2 +408 +0 +2023-11-14T22:13:20.000 +4.0", output)
    assert re.search(r"DirectSlew +-9.0 +out of range", output)
    assert re.search(r"Faults: 1\n.*SEVERE_FAULT +Stall: motor", output)


def test_show_takes_no_other_sources_acknowledgement_for_the_workstations(tmp_path):
    acknowledged = status()
    acknowledged.data["CMDSRC"][2] = "SYSTEM1"
    output = run("delayline", "show", write(tmp_path / "a.fits", commands(), acknowledged)).stdout
    assert re.search(r"DoNothing +accepted\n.*DirectSlew +-9.0 +no acknowledgement", output)


def test_show_lists_items_with_their_gaps(tmp_path):
    log = write(tmp_path / "a.fits", telemetry(0), telemetry(3))
    output = run("delayline", "show", log, "-i", "*fast[]").stdout
    assert re.search(r"TRLY1:Fast\[\] +mm +100 +400 +1 ", output)
    assert "Slow" not in output


def test_export(log, tmp_path):
    assert rows(log, "-i", "TRLY1:Roll", "-i", "*:Idle")[:3] == [
        ["utc", "item", "value", "unit"],
        ["1700000000.500000", "TRLY1:Idle", "1", ""],
        ["1700000000.500000", "TRLY1:Roll", "1.0", "deg"],
    ]
    run("delayline", "export", log, "-i", "TRLY1:Fast[]", "-o", tmp_path / "a.csv")
    times, values = np.loadtxt(tmp_path / "a.csv", delimiter=",", skiprows=1, usecols=(0, 2)).T
    assert times - T0 == pytest.approx(np.arange(400) / 100, abs=1e-6)
    assert np.array_equal(values.astype("f4"), (np.arange(400) / 100).astype("f4"))
    assert rows(log, "--table", "commands")[2][1:] == ["TRLY1", "1", "DirectSlew", "-9.0"]
    assert rows(log, "--table", "logs")[1][1:] == ["TRLY1", "INFO", "FFTFFFFFFF", "hello"]


def test_text_stays_text(tmp_path):
    log = write(tmp_path / "a.fits", logs(texts=["=1+1", "Odd: ~[2J"]))
    log.write_bytes(log.read_bytes().replace(b"~[2J", b"\x1b[2J"))
    assert [row[-1] for row in rows(log, "--table", "logs")[1:]] == ["'=1+1", r"Odd: \x1b[2J"]
    assert r"Odd: \x1b[2J" in run("delayline", "show", log).stdout


def test_plot_keeps_a_spike_of_one_sample(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    samples = np.zeros((10, 50_000))
    samples[5, 1] = 1
    columns = [("UTC", "D", T0 + np.arange(10)), (r"a$\odd$", "50000D", samples)]
    log = write(tmp_path / "a.fits", table("DL_TELEMETRY", columns, CLID="VME"))
    assert run("delayline", "plot", log).stdout == "Wrote a.png\n"
    image = imread(tmp_path / "a.png")
    heights = (image[..., 2] - image[..., 0] > 0.2).sum(axis=0)
    assert heights.max() > len(image) / 2
    assert heights.argmax() / len(heights) == pytest.approx(0.5, abs=0.05)


def test_plot_says_what_to_install(log, monkeypatch):
    monkeypatch.setitem(sys.modules, "matplotlib", None)
    assert "pip install 'ska-elements[plot]'" in run("delayline", "plot", log).stderr


@pytest.mark.parametrize("verb", ["show", "plot", "export"])
def test_cut_and_wrong_files_and_wrong_items(log, tmp_path, monkeypatch, verb):
    monkeypatch.chdir(tmp_path)
    log.write_bytes(log.read_bytes()[:-2400])
    result = run("delayline", verb, log)
    assert (result.exit_code, bool(result.stdout)) == (0, True)
    assert "1 of 2 rows are whole" in result.stderr
    for arguments, cause in [
        ((log, "-i", "TRLY1:Fats[]"), "did you mean TRLY1:Fast[]?"),
        ((__file__,), "is not a FITS file"),
        *[((log, "-o", log), "is the log itself")] * (verb != "show"),
        *[((log, "-o", "no/such"), "no/such: No such file")] * (verb != "show"),
    ]:
        result = run("delayline", verb, *arguments)
        assert result.exit_code == 1
        assert cause in result.stderr
