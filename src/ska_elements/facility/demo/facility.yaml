# The element that `ska-elements demo` runs. To put a real instrument in a simulator's place, copy
# this file, swap the device's entry for what `ska-elements probe` prints, and run `ska-elements up`.
version: 1
facility: DEMO

devices:
  demo/elt/master:
    class: ElementMaster
    adminMode: ONLINE
    properties:
      Children:
        - demo/katcp/receiver
      CriticalChildren: demo/katcp/receiver

  demo/elt/alarms:
    class: AlarmHandler
    adminMode: ONLINE
    properties:
      Rules:
        - tag=LnaWarm;formula=demo/katcp/receiver/rx_lna_temp > 25;priority=high;message=The amplifier is warm

  demo/katcp/receiver:
    class: KatcpBridge
    adminMode: ONLINE
    simulationMode: TRUE
    properties:
      OnOperation: mode operate
      StandbyOperation: mode standby
      OffOperation: mode off
