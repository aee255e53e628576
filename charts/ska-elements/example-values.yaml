# Written by `ska-elements export helm`. Change the facility file, not this.
facility: MID-D0001
classes:
  KatcpBridge:
    properties:
      OnOperation: [mode operate]
      StandbyOperation: [mode standby]
      OffOperation: [mode off]
  Capability:
    properties:
      Actions:
      - Configure      call */receiver/* set_attenuation 6
      - EndObservation call */receiver/* set_attenuation 31.5
servers:
  midserver-d0001:
    server: MidServer/d0001
    devices:
      mid_d0001/elt/master:
        class: DishMaster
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
          MaxCapabilities: ['Band1:1', 'Band2:1', 'Band3:1', 'Band4:1', 'Band5:1']
          Aggregates: ['warmestLna [K] = max(mid_d0001/receiver/*/rx_lna_temp)']
      mid_d0001/elt/logger:
        class: Logger
        adminMode: ONLINE
      mid_d0001/band/1:
        class: Capability
        properties:
          CapType: [Band1]
          Children: [mid_d0001/receiver/1]
      mid_d0001/band/2:
        class: Capability
        properties:
          CapType: [Band2]
          Children: [mid_d0001/receiver/2]
      mid_d0001/band/3:
        class: Capability
        properties:
          CapType: [Band3]
          Children: [mid_d0001/receiver/3]
      mid_d0001/band/4:
        class: Capability
        properties:
          CapType: [Band4]
          Children: [mid_d0001/receiver/4]
      mid_d0001/band/5:
        class: Capability
        properties:
          CapType: [Band5]
          Children: [mid_d0001/receiver/5]
    healthEndpoint: true
  mid-d0001-elt-alarms:
    server: ElementServer/mid_d0001-elt-alarms
    devices:
      mid_d0001/elt/alarms:
        class: AlarmHandler
        adminMode: ONLINE
        properties:
          Rules:
          - tag=LnaWarm;formula=max(mid_d0001/receiver/*/rx_lna_temp) > 25;priority=high;message=An amplifier is warm;response=Check the cryocooler
          - tag=DishFailed;formula=mid_d0001/elt/master/healthState == 2;on_delay=10;priority=high;message=The dish cannot observe;response=Read the master's healthInfo
  mid-d0001-elt-archiver:
    server: ElementServer/mid_d0001-elt-archiver
    devices:
      mid_d0001/elt/archiver:
        class: Archiver
        adminMode: ONLINE
        properties:
          TimeToLive: ['* = 2d']
  mid-d0001-elt-telmodel:
    server: ElementServer/mid_d0001-elt-telmodel
    devices:
      mid_d0001/elt/telmodel:
        class: TelModel
        adminMode: ONLINE
        properties:
          ForwardedItems: [band1LnaTemperature = mid_d0001/receiver/1/rx_lna_temp]
          StoredItems:
          - name=jonesReal; shape=2x2; group=jones
          - name=jonesImaginary; shape=2x2; group=jones
          Lifetimes: [jones = 3600]
  receivers:
    server: ElementServer/receivers
    devices:
      mid_d0001/receiver/1:
        class: KatcpBridge
        adminMode: ONLINE
        simulationMode: 'TRUE'
      mid_d0001/receiver/2:
        class: KatcpBridge
        adminMode: ONLINE
        simulationMode: 'TRUE'
      mid_d0001/receiver/3:
        class: KatcpBridge
        adminMode: ONLINE
        simulationMode: 'TRUE'
      mid_d0001/receiver/4:
        class: KatcpBridge
        adminMode: ONLINE
        simulationMode: 'TRUE'
      mid_d0001/receiver/5:
        class: KatcpBridge
        adminMode: ONLINE
        simulationMode: 'TRUE'
