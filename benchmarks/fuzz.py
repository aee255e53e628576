"""Coverage-guided fuzzing of our parsers, with atheris: `pip install -e ".[fuzz]"`.

`python -m benchmarks.fuzz NAME [FOLDER] [-max_total_time=SECONDS]` runs a target of tests/fuzz.
Inputs that reach new code are kept in FOLDER, to go on from. One that fails is written to the
current folder, and is tried again when given in place of FOLDER. Other options are libFuzzer's.
"""

import importlib
import sys
import tempfile
from pathlib import Path

from tests.fuzz import NAMES

_OPTIONS = (
    "-max_total_time=120",
    "-len_control=10",
    "-timeout=20",
    "-rss_limit_mb=1024",
    "-print_funcs=0",
)


def fuzz(check, seeds, arguments):
    """Run a target until it fails or its time is up. Never returns."""
    import atheris

    for name, module in list(sys.modules.items()):
        if name.startswith("ska_elements."):
            for function in _functions(module, name):
                atheris.instrument_func(function)
    if not any(Path(argument).is_file() for argument in arguments):
        # libFuzzer leaves by _exit, so nothing of ours can remove the folder.
        folder = Path(tempfile.mkdtemp(prefix="fuzz-"))
        for number, seed in enumerate(seeds):
            (folder / f"seed-{number}").write_bytes(seed)
        arguments.append(str(folder))
    atheris.Setup([sys.argv[0], *_OPTIONS, *arguments], atheris.instrument_func(check))
    atheris.Fuzz()


def _functions(owner, module):
    """Those that a module defines. atheris.instrument_all would do NumPy's and Astropy's too."""
    for member in list(vars(owner).values()):
        member = getattr(member, "fget", None) or getattr(member, "__func__", member)
        member = getattr(member, "__wrapped__", member)
        if getattr(member, "__module__", None) != module:
            continue
        if isinstance(member, type) and member is not owner:
            yield from _functions(member, module)
        elif hasattr(member, "__code__") and member.__code__.co_filename.endswith(".py"):
            yield member


if __name__ == "__main__":
    if len(sys.argv) < 2 or sys.argv[1] not in NAMES:
        sys.exit(f"name a target: {', '.join(NAMES)}")
    target = importlib.import_module(f"tests.fuzz.{sys.argv[1]}")
    fuzz(target.check, target.SEEDS, sys.argv[2:])
