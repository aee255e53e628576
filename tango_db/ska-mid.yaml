# The telescope's central facility. It knows each element by its master's address, and finds the
# element's AlarmHandler, Logger and TelModel through that master. Start the three in any order:
#   ska-elements up tango_db/ska-mid.yaml   --port 10000
#   ska-elements up tango_db/mid-d0001.yaml --port 10001
#   ska-elements up tango_db/mid-csp.yaml   --port 10002
version: 1
facility: SKA-MID

x-masters: &masters
  - tango://127.0.0.1:10001/mid_d0001/elt/master
  - tango://127.0.0.1:10002/mid_csp/elt/master

devices:
  ska_mid/tm/master:
    class: ElementMaster
    adminMode: ONLINE
    properties:
      Children: *masters

  ska_mid/tm/alarms:
    class: AlarmHandler
    adminMode: ONLINE
    properties:
      ElementMasters: *masters
      # MASTER/alarmNAME is the alarm of that element's handler. Naming one escalates it.
      Rules:
        - tag=DishReceiverWarm;formula=tango://127.0.0.1:10001/mid_d0001/elt/master/alarmLnaWarm.alarm;priority=high;message=An amplifier of dish 1 is warm;response=Take the dish out of its subarray
        - tag=CspInAlarm;formula=any(tango://127.0.0.1:10002/mid_csp/elt/master/alarm*.alarm);priority=high;message=The signal processor has an alarm;response=Read the alarms of MID-CSP

  ska_mid/tm/logger:
    class: Logger
    adminMode: ONLINE
    properties:
      ElementMasters: *masters

  ska_mid/tm/telmodel:
    class: TelModel
    adminMode: ONLINE
    properties:
      ElementMasters: *masters

  # Include's patterns hold in this facility and in each element's.
  ska_mid/tm/archiver:
    class: Archiver
    adminMode: ONLINE
    properties:
      ElementMasters: *masters
      Include: [ska_mid/*, "*/elt/*/*"]
