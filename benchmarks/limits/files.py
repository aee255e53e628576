"""Text files, YAML, facility files and MIB files."""

from benchmarks.limits.page import limit
from benchmarks.limits.trials import Growth, Refusal, Strain, letters, numbered, saved
from ska_elements.facility.check import check_file, declared_by
from ska_elements.parsing import tree
from ska_elements.parsing.text import read_text
from ska_elements.protocols.mcs.mib import MAX_ENTRIES
from ska_elements.protocols.mcs.mib_file import MAX_NAMED, load_mib
from ska_elements.protocols.mcs.options import MIN_RATE

_DEVICE = "  a/b/c@: {class: KatcpBridge, adminMode: ONLINE, properties: {Host: h, Port: 1@}}\n"
declared_by("KatcpBridge")  # so that no child spends its time on imports


def _yaml(text):
    return tree.parse_tree(text, "a.yaml")


def _aliases(size, leaf, weight):
    """A short text that stands for at least `size` of something, of which a leaf has `weight`."""
    hundreds = "*b," * (size // (100 * weight) + 1)
    return f"- &a {leaf}\n- &b [{'*a,' * 100}]\n- [{hundreds}]"


def _findings(path):
    return "\n".join(map(str, check_file(path).findings))


def _facility(count, more=""):
    return saved("a.yaml", f"version: 1\ndevices:\n{numbered(_DEVICE, count)}{more}")


def _classes(count):
    devices = numbered("  a/b/c@: {class: Own@, server: Own/a@}\n", count)
    classes = numbered("  Own@: {properties: {A: 1}}\n", count)
    return saved("a.yaml", f"version: 1\ndevices:\n{devices}classes:\n{classes}")


def _one_device(kind, count, **forms):
    lists = (f"{name}: [{numbered(form, count, ', ')}]" for name, form in forms.items())
    entry = f"class: {kind}, properties: {{{', '.join(lists)}}}"
    return saved("a.yaml", f"external: [x/*]\ndevices:\n  a/b/c: {{{entry}}}\n")


def _master(count):
    names = dict.fromkeys(("Children", "CriticalChildren", "PowerOrder"), "x/y/z@")
    return _one_device("ElementMaster", count, **names)


def _model(count):
    return _one_device("TelModel", count, StoredItems="name=a@;type=float64", Lifetimes="a@ = 5")


def _lines(path):
    return max(len(each.values) for each in check_file(path).facility.devices[0].properties)


def _devices(path):
    return len(check_file(path).facility.devices)


def _mib(entries):
    return saved("mib.yaml", f"version: 1\nentries:\n{entries}")


def _init(form, count):
    return saved("a.dat", numbered(form, count))


def _includes(depth):
    path = _mib("  A: int\n")
    for _ in range(depth):
        path = saved("mib.yaml", f"version: 1\ninclude: {path}\n")
    return path


def _entries(path):
    return len(load_mib(path).entries)


def _mcs_setting(name):
    return lambda value: saved(
        "a.yaml", f"devices:\n  a/b/c: {{class: McsBridge, properties: {{{name}: {value}}}}}\n"
    )


_VALUE, _BRANCH = "V 2.@ V@ 0 a6 a6\n", "B 2 B@ 0 NUL NUL\n"
_SPECTRUM = "  S@-1: {type: int, spectrum: s@}\n  S@-1000: {type: int, spectrum: s@}\n"

TRIALS = [
    Refusal(
        "file, bytes",
        limit("model.text.MAX_FILE_BYTES"),
        lambda n: saved("a", b"x" * n),
        read_text,
        "larger",
    ),
    Refusal(
        "YAML, depth",
        limit("model.tree.MAX_DEPTH"),
        lambda n: "[" * n + "x" + "]" * n,
        _yaml,
        "deeper",
        far=10_000,
    ),
    Refusal(
        "YAML, values",
        limit("model.tree.MAX_NODES"),
        lambda n: "- x\n" * n,
        _yaml,
        "over the limit",
        far=4,
    ),
    Refusal(
        "YAML, values by alias",
        limit("model.tree.MAX_NODES"),
        lambda n: _aliases(n, "x", 1),
        _yaml,
        "aliases expanded",
        far=100,
    ),
    Refusal(
        "YAML, characters by alias",
        limit("model.tree.MAX_CHARACTERS"),
        lambda n: _aliases(n, "x" * 1000, 1000),
        _yaml,
        "aliases expanded",
        far=1000,
    ),
    Refusal(
        "facility, errors",
        limit("facility.findings.MAX_ERRORS"),
        lambda n: _facility(1, numbered("  a/b/d@: {klass: X}\n", n)),
        _findings,
        "checking stopped",
        far=100,
    ),
    Refusal(
        "MIB, entries",
        limit("protocols.mcs.mib.MAX_ENTRIES"),
        lambda n: _mib(f"  A{{1..{n}}}:"),
        load_mib,
        "20,000",
    ),
    Refusal(
        "MIB init, entries",
        limit("protocols.mcs.mib.MAX_ENTRIES"),
        lambda n: _init(_VALUE, n),
        load_mib,
        "20,000",
    ),
    Refusal(
        "MIB init, branches",
        limit("protocols.mcs.mib.MAX_ENTRIES"),
        lambda n: _init(_BRANCH, n),
        load_mib,
        "20,000",
    ),
    Refusal(
        "MIB, patterns",
        limit("protocols.mcs.mib_file.MAX_PATTERNS"),
        lambda n: _mib(numbered("  A@*:\n", n)),
        load_mib,
        "patterns",
    ),
    Refusal(
        "MIB, matches",
        limit("protocols.mcs.mib_file.MAX_NAMED", MAX_NAMED // 10_000 - 1),
        lambda n: _mib("  A{1..10000}:\n" + "".join(f"  A{'*' * (k + 1)}:\n" for k in range(n))),
        load_mib,
        "200,000 matches",
    ),
    Refusal(
        "MIB, includes",
        limit("protocols.mcs.mib_file.MAX_INCLUDES"),
        _includes,
        load_mib,
        "nested over",
    ),
    Refusal(
        "MIB, elements of spectra",
        limit("protocols.mcs.mib.MAX_ENTRIES", MAX_ENTRIES // 1000),
        lambda n: _mib(numbered(_SPECTRUM, n)),
        load_mib,
        "20,000 elements",
        far=200,
    ),
    Refusal(
        "MIB, a label",
        limit("protocols.mcs.mib", 40, "A label"),
        lambda n: _mib(f"  {letters(n)}: int\n"),
        load_mib,
        "up to 40",
        far=20,
    ),
    Refusal(
        "MCS, poll rate",
        limit("protocols.mcs.options.MAX_RATE"),
        _mcs_setting("MaxPollRate"),
        _findings,
        "between 5 and 5000",
    ),
    Refusal(
        "MCS, time between polls",
        limit("protocols.mcs.options.MIN_RATE", 1000 // MIN_RATE),
        lambda milliseconds: _mcs_setting("MaxPollRate")(1000 / milliseconds),
        _findings,
        "between 5 and 5000",
    ),
    Refusal(
        "MCS, request time-out",
        limit("protocols.mcs.options.MAX_TIMEOUT"),
        _mcs_setting("RequestTimeout"),
        _findings,
        "between 0.1 and 10",
    ),
    Refusal(
        "MIB, an entry's width",
        limit("protocols.mcs.codec.MAX_VALUE"),
        lambda n: _mib(f"  A: {{type: text, width: {n}}}\n"),
        load_mib,
        "between 1 and 8146",
        far=10**9,
    ),
    Strain(
        "MIB init, every branch over every entry",
        lambda: saved("a.dat", numbered(_BRANCH + _VALUE, MAX_ENTRIES - 10)),
        _entries,
        str(MAX_ENTRIES - 4),
    ),
    Growth("YAML, keys", 1000, lambda n: numbered("k@: v\n", n), lambda t: len(_yaml(t).pairs)),
    Growth(
        "JSON file on one line, keys",
        1000,
        lambda n: "{" + numbered('"k@": 1', n, ",") + "}",
        lambda text: len(_yaml(text).pairs),
    ),
    Growth("facility, devices", 100, _facility, _devices),
    Growth("facility, classes", 200, _classes, _devices),
    Growth("facility, a master's children", 400, _master, _lines),
    Growth("facility, a TelModel's items", 100, _model, _lines),
    Growth("MIB, entries", 300, lambda n: _mib(numbered("  A@: {type: int}\n", n)), _entries),
    Growth("MIB init, entries", 300, lambda n: _init(_VALUE, n), _entries),
]
