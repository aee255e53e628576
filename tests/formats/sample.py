"""A release's sample facility, as files and as running devices."""

import gzip
import shutil
from pathlib import Path

import tango

from ska_elements.runtime.server.classes import load_class

MADE_IN = Path("/tmp/ska-elements-sample")
"""The folder that the samples' absolute paths lead to."""


def unpack(release, folder):
    """Copy a release's files, so that no test changes the originals."""
    shutil.copytree(Path(__file__).with_name(release), folder, dirs_exist_ok=True)
    for file in folder.rglob("*.gz"):
        file.with_suffix("").write_bytes(gzip.decompress(file.read_bytes()))
        file.unlink()
    return folder


def learned_interface(site, with_declared=False):
    """List what devices have beyond their classes: what their properties and instruments add."""
    for name in tango.Database(site.host, site.port).get_device_exported("old/*"):
        device = site.proxy(name)
        declared = load_class(device.info().dev_class).TangoClassClass
        for each in device.attribute_list_query_ex():
            if with_declared or each.name not in (*declared.attr_list, "State", "Status"):
                form = tango.CmdArgType(each.data_type), each.data_format, each.writable
                words = [each.name, *(part.name for part in form), *each.enum_labels]
                yield f"{name} attribute {' '.join(words)}\n"
        for each in device.command_list_query():
            if each.cmd_name not in (*declared.cmd_list, "State", "Status", "Init"):
                yield f"{name} command {each.cmd_name} {each.in_type.name} {each.out_type.name}\n"
