version: 1
facility: SAMPLE

x-online: &online
  server: all
  adminMode: ONLINE

classes:
  McsBridge:
    properties:
      PollPeriod: 1

devices:
  old/elt/master:
    <<: *online
    class: ElementMaster
    properties:
      Children: [old/katcp/1]
      MaxCapabilities: ["Imaging:2"]

  old/elt/alarms:
    <<: *online
    class: AlarmHandler
    properties:
      RuleFile: rules.yaml
      JournalDays: 36500
      Rules:
        - tag=Latched;formula=old/elt/telmodel/height == 1;latch=true

  old/elt/archiver:
    <<: *online
    class: Archiver
    properties:
      Include: [old/elt/telmodel/height, old/elt/telmodel/jones, old/elt/alarms/alarmHigh]

  old/elt/telmodel:
    <<: *online
    class: TelModel
    properties:
      StoredItems:
        - name=height; unit=m; value=0
        - name=jones; shape=2x2; value=[[1, 0], [0, 1]]

  old/subarray/1:
    <<: *online
    class: Subarray
    properties:
      SubID: 1

  old/katcp/1:
    <<: *online
    class: KatcpBridge
    simulationMode: TRUE
    alias: receiver
    attributes:
      rx_lna_temp: {max_warning: 30}

  old/secop/1:
    <<: *online
    class: SecopBridge
    simulationMode: TRUE

  old/mcs/1:
    <<: *online
    class: McsBridge
    simulationMode: TRUE
    properties:
      MibFile: mib.yaml

  old/delayline/1:
    <<: *online
    class: DelayLineBridge
    simulationMode: TRUE
    properties:
      RecordDirectory: state/recordings
