# The instruments are at 198.18.0.2, the bridges at .3, the rest at .4 and the databases at .5.
# trial/plain/1 is one of the instruments, and registers itself.
version: 1
facility: TRIAL

devices:
  trial/bridge/katcp:
    class: KatcpBridge
    server: katcp
    adminMode: ONLINE
    properties: {Host: 198.18.0.2}

  trial/bridge/secop:
    class: SecopBridge
    server: secop
    adminMode: ONLINE
    properties: {Host: 198.18.0.2}

  trial/bridge/mcs:
    class: McsBridge
    server: mcs
    adminMode: ONLINE
    properties:
      Host: 198.18.0.2
      Port: 1738
      ListenAddress: 198.18.0.3
      ReplyPort: 1739
      Subsystem: SHL
      MibFile: mib.yaml
      PollPeriod: 0.25

  trial/bridge/delayline:
    class: DelayLineBridge
    server: delayline
    adminMode: ONLINE
    properties:
      ListenAddress: 198.18.0.3
      ExpectedSubsystems: VME

  trial/elt/master:
    class: ElementMaster
    server: master
    adminMode: ONLINE
    properties:
      Children: [trial/bridge/katcp, trial/bridge/secop, trial/bridge/mcs, trial/bridge/delayline]
      MaxCapabilities: "Imaging:1"
      Aggregates:
        - katcpTick = trial/bridge/katcp/tick
        - secopTick = trial/bridge/secop/m_tick
        - mcsTick = trial/bridge/mcs/tick
        - delaylineTick = trial/bridge/delayline/VME_tick
        - plainTick = trial/plain/1/tick
        - plainLoad = trial/plain/1/masterLoad

  trial/elt/alarms:
    class: AlarmHandler
    server: alarms
    adminMode: ONLINE
    properties:
      Rules:
        - tag=katcpHigh;formula=trial/bridge/katcp/level > 0.5;shlvd_time=1d
        - tag=secopHigh;formula=trial/bridge/secop/m_level > 0.5;shlvd_time=1d
        - tag=mcsHigh;formula=trial/bridge/mcs/level > 0.5;shlvd_time=1d
        - tag=delaylineHigh;formula=trial/bridge/delayline/VME_level > 0.5;shlvd_time=1d
        - tag=plainHigh;formula=trial/plain/1/level > 0.5;shlvd_time=1d
        - tag=katcpLatch;formula=trial/bridge/katcp/level > 0.5;latch=true;shlvd_time=1d
        - tag=secopLatch;formula=trial/bridge/secop/m_level > 0.5;latch=true;shlvd_time=1d
        - tag=mcsLatch;formula=trial/bridge/mcs/level > 0.5;latch=true;shlvd_time=1d
        - tag=delaylineLatch;formula=trial/bridge/delayline/VME_level > 0.5;latch=true;shlvd_time=1d
        - tag=plainLatch;formula=trial/plain/1/level > 0.5;latch=true;shlvd_time=1d
        - tag=katcpUnattended;formula=trial/bridge/katcp/level > 0.5
        - tag=secopUnattended;formula=trial/bridge/secop/m_level > 0.5
        - tag=mcsUnattended;formula=trial/bridge/mcs/level > 0.5
        - tag=delaylineUnattended;formula=trial/bridge/delayline/VME_level > 0.5
        - tag=plainUnattended;formula=trial/plain/1/level > 0.5
        - tag=gaugeHigh;formula=any(trial/plain/1/p* > 50)
        - tag=loadHigh;formula=trial/plain/1/alarmsLoad > 500
        - tag=katcpWaiting;formula=trial/bridge/katcp/tick > 0;shlvd_time=1d
        - tag=secopAcknowledged;formula=trial/bridge/secop/m_tick > 0;shlvd_time=1d
        - tag=mcsShelved;formula=trial/bridge/mcs/tick > 0;shlvd_time=1d

  trial/elt/logger:
    class: Logger
    server: logger
    adminMode: ONLINE

  # Alone in its server, so Tango forwards the item.
  trial/elt/telmodel:
    class: TelModel
    server: telmodel
    adminMode: ONLINE
    properties:
      ForwardedItems: katcpTick = trial/bridge/katcp/tick
      StoredItems: name=bulk; shape=50000

  trial/subarray/telmodel:
    class: TelModel
    server: subarray
    adminMode: ONLINE
    properties:
      ForwardedItems:
        - secopTick = trial/bridge/secop/m_tick
        - plainTick = trial/plain/1/tick
        - plainLoad = trial/plain/1/subarrayLoad
      StoredItems: name=bulk; shape=50000

  trial/subarray/1:
    class: Subarray
    server: subarray
    adminMode: ONLINE
    properties: {SubID: 1, CapabilityTypes: Imaging}

  trial/capability/imaging:
    class: Capability
    server: subarray
    adminMode: ONLINE
    properties: {CapType: Imaging, SubID: 1}

  trial/elt/archiver:
    class: Archiver
    server: archiver
    adminMode: ONLINE
    properties:
      DatabaseUrl: mariadb://hdbpp@198.18.0.5:3306/hdbpp
      Include:
        - trial/bridge/*/*tick
        - trial/bridge/*/*spare
        - trial/bridge/*/*level
        - trial/plain/1/tick
        - trial/plain/1/level
        - trial/plain/1/archiverLoad
        - "*/healthState"
        - trial/elt/alarms/alarm*
