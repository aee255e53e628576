"""A facility as a Compose project, with its databases, a syslog server and the console."""

from dataclasses import replace
from pathlib import Path
from typing import Any

import yaml

from ska_elements.alarms.notifications.address import variables
from ska_elements.facility.check import class_and_bases, declared_by
from ska_elements.facility.containers import (
    FILES,
    SHELTER_COPY,
    STATE,
    Bundle,
    Unit,
    digest,
    effective,
    host_name,
)
from ska_elements.facility.description import MEMORIZED, Device, Facility
from ska_elements.facility.writer import as_yaml, class_entries, device_entry
from ska_elements.model import ElementError, SimulationMode, TestMode
from ska_elements.protocols.mcs.subsystem import SHELTER

_WITH_SECRETS = ("Notify", "Heartbeat")
_COMMON = Path(__file__).with_name("compose.yaml")
_SYSLOG = "StorageLoggingTarget", "tcp://rsyslog:5514"
_ARCHIVE = "DatabaseUrl", "mariadb://hdbpp@mariadb/hdbpp"
# Each bridge's simulator, and the port that it serves. The delay lines connect to their bridge.
_SIMULATORS = {
    "KatcpBridge": ("katcp", "7147"),
    "SecopBridge": ("secop", "10767"),
    "McsBridge": ("mcs", "1738"),
    "DelayLineBridge": ("delayline", ""),
}
_DATA_PORT = 5001


def with_simulators(facility: Facility) -> Facility:
    """Point every bridge at the host of a simulator of its own."""
    return replace(facility, devices=tuple(_redirected(facility, d) for d in facility.devices))


def as_compose(bundle: Bundle, simulators: bool) -> dict[str, Any]:
    """Make the project. With `simulators`, the facility comes from `with_simulators`."""
    common = yaml.safe_load(_COMMON.read_text())
    services, volumes, configs = (common[key] for key in ("services", "volumes", "configs"))
    facility = _with_our_stores(bundle.facility)
    text = as_yaml(_facility_file(facility))
    configs["facility"] = {"content": _literal(text)}
    configs |= {_config(name): {"content": _literal(text)} for name, text in bundle.files.items()}
    own = {"source": "facility", "target": str(FILES.parent / "facility.yaml")}
    services["register"]["configs"] = [own, *map(_mounted, bundle.files)]
    for unit in bundle.units:
        services[unit.name] = _server(common["x-server"], unit, facility)
        volumes[unit.name] = {}
        if not simulators and unit.ports:
            ports = [f"127.0.0.1:{port}:{port}/{kind.lower()}" for port, kind in unit.ports]
            services[unit.name]["ports"] = ports
    for device in facility.devices if simulators else ():
        if kind := _simulator_kind(device):
            name = _simulator_host(device)
            if name in services:
                raise ElementError("NameClash", f"two services would be called {name}; rename one")
            services[name] = common["x-simulator"] | _simulator(facility, device, *kind, bundle)
    for service in services.values():
        # Compose compares services, and not the text of the configs that they name.
        if texts := [configs[each["source"]]["content"] for each in service.get("configs", ())]:
            files = {"ska-elements.files": digest(repr(texts))}
            service["labels"] = service.get("labels", {}) | files
    name = host_name(facility.name).removeprefix("server-")
    return {"name": name, "services": services, "volumes": volumes, "configs": configs}


def _server(common: dict[str, Any], unit: Unit, facility: Facility) -> dict[str, Any]:
    devices = facility.devices_of(unit.server)
    classes = {device.tango_class.text.lower() for device in devices}
    read = (
        {device.name.text: device_entry(device) for device in devices},
        [entry for name, entry in class_entries(facility).items() if name.lower() in classes],
    )
    service = common | {
        "command": [*unit.server.split("/"), "-ORBendPoint", "giop:tcp::45450"],
        # Compose replaces a container whose labels have changed, and leaves the others running.
        "labels": {"ska-elements.revision": digest(repr(read))},
        "volumes": [f"{unit.name}:{STATE}"],
        "healthcheck": common["healthcheck"]
        | {"test": ["CMD", "ska-elements", "ping", unit.server]},
    }
    # Compose hands a container only the variables that it is told to.
    lines = [line for d in devices for name in _WITH_SECRETS for line in facility.given(d, name)]
    secrets = {name: f"${{{name}:-}}" for name in variables("\n".join(lines))}
    if any("Archiver" in class_and_bases(device.own_class) for device in devices):
        secrets["SKA_ELEMENTS_ARCHIVE_PASSWORD"] = "${ARCHIVE_PASSWORD:-hdbpp}"
    if secrets:
        service["environment"] = common["environment"] | secrets
    return service | ({"configs": list(map(_mounted, unit.files))} if unit.files else {})


def _with_our_stores(facility: Facility) -> Facility:
    """Use the project's rsyslog and MariaDB, unless the file names others."""
    devices = facility.devices
    for name, value in (_SYSLOG, _ARCHIVE):
        takers = [d for d in devices if name in (declared_by(d.own_class) or ())]
        # Devices learn the syslog server from the Logger.
        loggers = [d for d in takers if "Logger" in class_and_bases(d.own_class)]
        unset = {d.name for d in loggers or takers if not facility.given(d, name)}
        devices = tuple(d.with_property(name, value) if d.name in unset else d for d in devices)
    return replace(facility, devices=devices)


def _facility_file(facility: Facility) -> dict[str, Any]:
    devices = {d.name.text: {"server": d.server} | device_entry(d) for d in facility.devices}
    parts = {"external": list(facility.external), "classes": class_entries(facility)}
    given = {key: value for key, value in parts.items() if value}
    return {"version": 1, "facility": facility.name, **given, "devices": devices}


def _literal(text: str) -> str:
    """Keep Compose from reading environment variables into a user's text."""
    return text.replace("$", "$$")


def _config(file: str) -> str:
    return f"file-{digest(file)}"


def _mounted(file: str) -> dict[str, str]:
    return {"source": _config(file), "target": _literal(str(FILES / file))}


def _simulator_kind(device: Device) -> tuple[str, str] | None:
    return next(
        (_SIMULATORS[k] for k in class_and_bases(device.own_class) if k in _SIMULATORS), None
    )


def _simulator_host(device: Device) -> str:
    return host_name(f"sim-{device.name.text}")


def _redirected(facility: Facility, device: Device) -> Device:
    if not (kind := _simulator_kind(device)):
        return device
    (protocol, port), host = kind, _simulator_host(device)
    # The bridge cannot know that what it talks to is no instrument, so TEST says it.
    for mode, value in (("simulationMode", SimulationMode.FALSE), ("testMode", TestMode.TEST)):
        device = device.with_property(MEMORIZED, str(value.value), attribute=mode)
    if protocol == "delayline":
        numbering = effective(facility, device, "TrolleyNumbering") or "ONE_BASED"
        device = device.with_property("TrolleyNumbering", numbering).with_property("ReplayFile")
        return device.with_property("DataPort", str(_DATA_PORT)).with_property("DataSinks")
    if protocol == "mcs":
        subsystem = effective(facility, device, "Subsystem") or "SHL"
        device = device.with_property("Subsystem", subsystem).with_property("ReplyHost")
        device = device.with_property(
            "MibFile", effective(facility, device, "MibFile") or str(SHELTER)
        )
    return device.with_property("Host", host).with_property("Port", port)


def _simulator(
    facility: Facility, device: Device, protocol: str, port: str, bundle: Bundle
) -> dict[str, Any]:
    def given(name: str) -> str:
        return effective(facility, device, name)

    options = {"--host": "0.0.0.0", "--port": port}
    files: list[str] = []
    if protocol == "delayline":
        options = {
            "--host": host_name(device.server),
            "--port": given("Port"),
            "--data-address": f"0.0.0.0:{_DATA_PORT}",
            "--lines": given("SimulatedLines"),
            "--numbering": given("TrolleyNumbering"),
            "--codec": given("Codec"),
        }
    elif protocol == "mcs":
        options |= {
            "--subsystem": given("Subsystem"),
            "--reply-port": given("ReplyPort"),
        }
        # Its own shelter has lifelike values, which the same MIB from a file would not.
        if given("MibFile") != str(SHELTER_COPY):
            unit = next(each for each in bundle.units if each.server == device.server)
            options["--mib-file"], files = given("MibFile"), list(unit.files)
    words = [_literal(word) for pair in options.items() if pair[1] for word in pair]
    command = {"command": ["ska-elements", "sim", protocol, *words]}
    return command | ({"configs": list(map(_mounted, files))} if files else {})
