# One KATCP instrument, its health, an alarm and an archive.
#   ska-elements sim katcp               # in one terminal, to stand in for the instrument
#   ska-elements up tango_db/lab.yaml    # in another
version: 1
facility: LAB

devices:
  lab/elt/master:
    class: ElementMaster
    adminMode: ONLINE
    properties:
      Children: [lab/rx/1]

  lab/rx/1:
    class: KatcpBridge
    adminMode: ONLINE
    properties:
      Host: 127.0.0.1
      Port: 7147

  lab/elt/alarms:
    class: AlarmHandler
    adminMode: ONLINE
    properties:
      Rules:
        - tag=ReceiverUnwell;formula=lab/rx/1/healthState != 0;message=Check the receiver

  lab/elt/archiver:
    class: Archiver
    adminMode: ONLINE
    properties:
      TimeToLive: ["* = 90d"]
