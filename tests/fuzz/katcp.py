"""Everything that a KATCP server says on one connection. At worst the link is lost."""

import asyncio

from ska_elements.protocols.katcp.client import KatcpClient
from ska_elements.protocols.katcp.options import Options
from tests.fuzz.wire import converse

SEEDS = [
    rb"""#version-connect katcp-protocol 5.1-BT
!watchdog ok
#version-list katcp-device 1.0 build
!version-list ok 1
#help go Go\_now
!help ok 1
#request-timeout-hint go 2.5
!request-timeout-hint ok 1
#sensor-list f \@ V float 0 1
#sensor-list device-status \@ \@ discrete ok fail
#sensor-list fmeca.x \@ \@ boolean
!sensor-list ok 3
#sensor-status 1.5 2 f warn 1e3 device-status error fail
#sensor-status 2 1 fmeca.x nominal 1
!sensor-sampling ok
#log warn 1 root text
#sensor-status 0 1 f unknown x
#interface-changed sensor f modified
""",
    rb"""#version 1
#build-state b
!watchdog ok
!help fail no
#sensor-list i \@ \@ integer 0 9
#sensor-list t \@ \@ timestamp
!sensor-list ok 2
!sensor-sampling fail
!sensor-sampling invalid
#sensor-value 1000 2 i nominal 7 t nominal 1700000000000
!sensor-value ok 1
#sensor-status 1 1 i nominal \q
#disconnect bye
""",
]


def check(data):
    client = KatcpClient(Options("127.0.0.1", max_message_size=1024))
    return asyncio.run(converse(client, data.splitlines(keepends=True))).readings
