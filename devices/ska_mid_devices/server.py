"""A device server under the element's own name. It hosts the installed classes as well."""

from ska_elements.devices import serve
from ska_mid_devices.csp import CspSubarray
from ska_mid_devices.dish import DishMaster


def main() -> None:
    serve(DishMaster, CspSubarray, name="MidServer")
