# Written by `make docs`. Change mid-dish.yaml.j2, not this.
# One dish: five bands, each a capability with a KATCP receiver. It needs the package in devices/.
#   ska-elements up tango_db/mid-dish.yaml.j2 --set dish=1 --port 10001
# The receivers are simulated. For a real one, drop simulationMode and give Host and Port.
version: 1
facility: MID-D0001

x-receiver: &receiver
  class: KatcpBridge
  server: receivers
  adminMode: ONLINE
  simulationMode: TRUE

x-band: &band
  class: Capability
  server: MidServer/d0001

classes:
  KatcpBridge:
    properties:
      OnOperation: mode operate
      StandbyOperation: mode standby
      OffOperation: mode off
  Capability:
    properties:
      # A band that is not selected is muted.
      Actions: |
        Configure      call */receiver/* set_attenuation 6
        EndObservation call */receiver/* set_attenuation 31.5

devices:
  mid_d0001/elt/master:
    class: DishMaster
    server: MidServer/d0001
    adminMode: ONLINE
    properties:
      Children:
        - mid_d0001/receiver/1
        - mid_d0001/receiver/2
        - mid_d0001/receiver/3
        - mid_d0001/receiver/4
        - mid_d0001/receiver/5
      Bands:
        - mid_d0001/band/1
        - mid_d0001/band/2
        - mid_d0001/band/3
        - mid_d0001/band/4
        - mid_d0001/band/5
      MaxCapabilities: ["Band1:1", "Band2:1", "Band3:1", "Band4:1", "Band5:1"]
      Aggregates:
        - warmestLna [K] = max(mid_d0001/receiver/*/rx_lna_temp)

  mid_d0001/elt/alarms:
    class: AlarmHandler
    adminMode: ONLINE
    properties:
      Rules:
        - tag=LnaWarm;formula=max(mid_d0001/receiver/*/rx_lna_temp) > 25;priority=high;message=An amplifier is warm;response=Check the cryocooler
        - tag=DishFailed;formula=mid_d0001/elt/master/healthState == 2;on_delay=10;priority=high;message=The dish cannot observe;response=Read the master's healthInfo

  mid_d0001/elt/logger:
    class: Logger
    server: MidServer/d0001
    adminMode: ONLINE

  # The dish keeps everything for two days. The telescope's Archiver is the lasting one.
  mid_d0001/elt/archiver:
    class: Archiver
    adminMode: ONLINE
    properties:
      TimeToLive: ["* = 2d"]

  mid_d0001/elt/telmodel:
    class: TelModel
    adminMode: ONLINE
    properties:
      ForwardedItems:
        - band1LnaTemperature = mid_d0001/receiver/1/rx_lna_temp
      StoredItems:
        - name=jonesReal; shape=2x2; group=jones
        - name=jonesImaginary; shape=2x2; group=jones
      Lifetimes:
        - jones = 3600

  mid_d0001/receiver/1: *receiver
  mid_d0001/band/1:
    <<: *band
    properties: {CapType: Band1, Children: mid_d0001/receiver/1}

  mid_d0001/receiver/2: *receiver
  mid_d0001/band/2:
    <<: *band
    properties: {CapType: Band2, Children: mid_d0001/receiver/2}

  mid_d0001/receiver/3: *receiver
  mid_d0001/band/3:
    <<: *band
    properties: {CapType: Band3, Children: mid_d0001/receiver/3}

  mid_d0001/receiver/4: *receiver
  mid_d0001/band/4:
    <<: *band
    properties: {CapType: Band4, Children: mid_d0001/receiver/4}

  mid_d0001/receiver/5: *receiver
  mid_d0001/band/5:
    <<: *band
    properties: {CapType: Band5, Children: mid_d0001/receiver/5}
