"""The names in a facility file, what its exports carry, and its servers' logs."""

from benchmarks.limits.page import limit
from benchmarks.limits.trials import Cut, Refusal, letters, saved
from ska_elements.facility.check import check_file
from ska_elements.facility.containers import bundle
from ska_elements.facility.supervisor import Server


def _file(name="a/b/c", entry="class: Logger"):
    return saved("a.yaml", f"version: 1\ndevices:\n  ? {name}\n  : {{{entry}}}\n")


def _errors(path):
    return "\n".join(str(found) for found in check_file(path).findings if found.is_error)


def _kept_at_each_end(path):
    start, _, end = _errors(path).partition(" ... ")
    assert len(start.partition(": ")[2]) == len(end)
    return len(end)


def _with_files(size, count):
    path = _file()
    for number in range(count):
        path.with_name(f"{number}.txt").write_text(letters((size + number) // count))
    return path


def _exported(path):
    return bundle(check_file(path).facility, path, sorted(path.parent.glob("*.txt")))


def _rotated(log):
    size = log.stat().st_size
    Server("a", [], {}, log).rotate_log()
    moved = log.with_suffix(".log.1")
    return (
        "moved"
        if moved.exists() and (log.stat().st_size, moved.stat().st_size) == (0, size)
        else "left"
    )


def _named(size):
    return _file(entry=f"class: Logger, server: ElementServer/{letters(size)}")


_CARRIED = limit("facility.containers.MAX_FILE_BYTES")
TRIALS = [
    Refusal(
        "facility, a device name's field",
        limit("facility.naming", 85),
        lambda n: _file(f"a/b/{letters(n)}"),
        _errors,
        "not a device name",
        far=10_000,
    ),
    Refusal(
        "facility, a device name",
        limit("facility.naming", 255),
        lambda n: _file("/".join(letters((n - 2 + k) // 3) for k in range(3))),
        _errors,
        "not a device name",
    ),
    Refusal(
        "facility, an alias",
        limit("facility.reader._LONGEST_WORD"),
        lambda n: _file(entry=f"class: Logger, alias: {letters(n)}"),
        _errors,
        "alias",
        far=10_000,
    ),
    Cut(
        "facility, text of an error",
        limit("facility.findings._KEPT_AT_EACH_END"),
        lambda n: _file(letters(2 * n)),
        _kept_at_each_end,
        far=1000,
    ),
    Refusal(
        "export, one file", _CARRIED, lambda n: _with_files(n, 1), _exported, "256 KiB", far=100
    ),
    Refusal(
        "export, many files", _CARRIED, lambda n: _with_files(n, 200), _exported, "256 KiB", far=100
    ),
    Cut(
        "export, a service's name",
        limit("facility.containers._LONGEST_NAME"),
        _named,
        lambda path: len(_exported(path).units[0].name),
        far=4,
    ),
    Refusal(
        "server, log",
        limit("facility.supervisor.MAX_LOG_BYTES"),
        lambda n: saved("a.log", bytes(n)),
        _rotated,
        "moved",
    ),
]
