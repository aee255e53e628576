"""A plain PyTango subscriber: python -m ... DEVICE... -- ATTRIBUTE...

It subscribes to all of the devices' attributes. For each event of those named it prints the
monotonic clock, the attribute, and the event's timestamp or `error`. A line on standard input
gives the seconds that each callback takes from then on.
"""

import contextlib
import functools
import sys
import time

import tango


def main(devices, printed):
    delay = 0.0

    def take(name, event):
        if name in printed:
            stamp = "error" if event.err else event.attr_value.time.totime()
            print("event", time.monotonic(), name, stamp, flush=True)
        time.sleep(delay)

    proxies = {device: tango.DeviceProxy(device) for device in devices}
    for device, proxy in proxies.items():
        for name in proxy.get_attribute_list():
            # An attribute that has just gone is refused.
            with contextlib.suppress(tango.DevFailed):
                callback = functools.partial(take, f"{device}/{name}".lower())
                proxy.subscribe_event(name, tango.EventType.CHANGE_EVENT, callback)
    print("subscribed", flush=True)
    for line in sys.stdin:
        delay = float(line)


if __name__ == "__main__":
    split = sys.argv.index("--")
    main(sys.argv[1:split], {name.lower() for name in sys.argv[split + 1 :]})
