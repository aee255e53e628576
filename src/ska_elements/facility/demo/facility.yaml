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
        - demo/secop/cryostat
        - demo/mcs/shelter
        - demo/delayline/line
      CriticalChildren: demo/katcp/receiver
      MaxCapabilities: ["Imaging:1", "Calibration:1"]
      Aggregates:
        - warmestStage [K] = max(demo/katcp/receiver/rx_lna_temp, demo/secop/cryostat/cryo_value)

  demo/elt/alarms:
    class: AlarmHandler
    adminMode: ONLINE
    properties:
      Rules:
        - tag=LnaWarm;formula=demo/katcp/receiver/rx_lna_temp > 25;priority=high;message=The amplifier is warm;response=Check the cryocooler, and stop observing above 40 K
        - tag=CryostatWarm;formula=demo/secop/cryostat/cryo_value > 20;deadband=1;message=The cryostat is warm;response=Check the target temperature and the helium flow
        - tag=ShelterHot;formula=demo/mcs/shelter/TEMPERATURE > 85;priority=low;message=The shelter is hot;response=Check the air conditioning and its set point
        - tag=DelayLineFault;formula=demo/delayline/line/faultLevel > 0;message=A subsystem has a fault or is lost
        - tag=FanStalled;formula=demo/katcp/receiver/fan_speed < 1000;priority=high;message=The receiver's fan has stalled;response=Replace the fan;protect=call demo/katcp/receiver mode standby;safe_when=demo/katcp/receiver/mode != operate;protect_if_blind=false

  demo/elt/logger:
    class: Logger
    adminMode: ONLINE

  demo/elt/archiver:
    class: Archiver
    adminMode: ONLINE
    properties:
      TimeToLive: ["demo/delayline/* = 1h", "* = 1d"]

  demo/elt/telmodel:
    class: TelModel
    adminMode: ONLINE
    properties:
      ForwardedItems:
        - lnaTemperature = demo/katcp/receiver/rx_lna_temp
      StoredItems:
        - name=jones; shape=2x2; value=[[1, 0], [0, 1]]; description=The receiver's Jones matrix

  demo/katcp/receiver:
    class: KatcpBridge
    adminMode: ONLINE
    simulationMode: TRUE
    properties:
      OnOperation: mode operate
      StandbyOperation: mode standby
      OffOperation: mode off

  demo/secop/cryostat:
    class: SecopBridge
    adminMode: ONLINE
    simulationMode: TRUE

  demo/mcs/shelter:
    class: McsBridge
    adminMode: ONLINE
    simulationMode: TRUE
    properties:
      PollPeriod: 1

  demo/delayline/line:
    class: DelayLineBridge
    adminMode: ONLINE
    simulationMode: TRUE

  demo/subarray/1:
    class: Subarray
    server: subarray
    properties:
      SubID: 1
      CapabilityTypes: [Imaging, Calibration]

  demo/capability/imaging:
    class: Capability
    server: subarray
    properties:
      CapType: Imaging
      SubID: 1
      DefaultObsModes: IMG_CONTINUUM
      ConfigureFields: |
        attenuation = {"type": "number", "minimum": 0, "maximum": 31.5}
      Actions: |
        Configure call demo/katcp/receiver set_attenuation {attenuation}

  demo/capability/calibration:
    class: Capability
    server: subarray
    properties:
      CapType: Calibration
      SubID: 1
      Actions: |
        Scan call demo/katcp/receiver StartOperation calibrate 1
