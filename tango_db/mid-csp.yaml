# The central signal processor: 16 subarrays with four capabilities each, which share eight inputs.
# It needs the package in devices/.
#   ska-elements up tango_db/mid-csp.yaml --port 10002
# The inputs are simulated. For a real one, drop simulationMode and give Host and Port.
version: 1
facility: MID-CSP

x-input: &input {class: KatcpBridge, server: inputs, adminMode: ONLINE, simulationMode: TRUE}
x-subarray: &subarray {class: CspSubarray, server: subarrays}
x-capability: &capability {class: Capability, server: subarrays}

x-imaging: &imaging
  CapType: Imaging
  DefaultObsModes: IMG_CONTINUUM
  ConfigureFields: |
    attenuation = {"type": "number", "minimum": 0, "maximum": 31.5, "description": "In dB."}
  Actions: |
    Configure call mid_csp_cbf/input/* set_attenuation {attenuation}
x-pss: &pss {CapType: PssBeams, DefaultObsModes: PULSAR_SEARCH}
x-pst: &pst {CapType: PstBeams, DefaultObsModes: PULSAR_TIMING}
x-vlbi: &vlbi {CapType: VlbiBeams, DefaultObsModes: VLBI}

classes:
  CspSubarray:
    properties:
      CapabilityTypes: [Imaging, PssBeams, PstBeams, VlbiBeams]
      Actions: |
        Scan     call mid_csp_cbf/input/* mode operate
        Pause    call mid_csp_cbf/input/* mode standby
        Continue call mid_csp_cbf/input/* mode operate
        EndScan  call mid_csp_cbf/input/* mode standby
        Abort    call mid_csp_cbf/input/* mode standby
        Reset    call mid_csp_cbf/input/* mode standby

devices:
  mid_csp/elt/master:
    class: ElementMaster
    adminMode: ONLINE
    properties:
      Children:
        - mid_csp_cbf/input/1
        - mid_csp_cbf/input/2
        - mid_csp_cbf/input/3
        - mid_csp_cbf/input/4
        - mid_csp_cbf/input/5
        - mid_csp_cbf/input/6
        - mid_csp_cbf/input/7
        - mid_csp_cbf/input/8
      FailureTolerance: 25%
      MaxCapabilities: ["Imaging:16", "PssBeams:1500", "PstBeams:16", "VlbiBeams:4"]

  mid_csp/elt/alarms:
    class: AlarmHandler
    adminMode: ONLINE
    properties:
      Rules:
        - tag=InputWarm;formula=max(mid_csp_cbf/input/*/rx_lna_temp) > 25;message=An input is warm;response=Check its cooling
        - tag=CspFailed;formula=mid_csp/elt/master/healthState == 2;on_delay=10;priority=high;message=Too many inputs have failed;response=Read the master's healthInfo

  mid_csp/elt/logger:
    class: Logger
    server: services
    adminMode: ONLINE

  mid_csp/elt/telmodel:
    class: TelModel
    server: services
    adminMode: ONLINE
    properties:
      StoredItems:
        - name=inputDelays; shape=8; unit=ns; value=[0, 0, 0, 0, 0, 0, 0, 0]

  mid_csp_cbf/input/1: *input
  mid_csp_cbf/input/2: *input
  mid_csp_cbf/input/3: *input
  mid_csp_cbf/input/4: *input
  mid_csp_cbf/input/5: *input
  mid_csp_cbf/input/6: *input
  mid_csp_cbf/input/7: *input
  mid_csp_cbf/input/8: *input

  mid_csp/subarray/01: {<<: *subarray, properties: {SubID: 1}}
  mid_csp/imaging/01: {<<: *capability, properties: {<<: *imaging, SubID: 1}}
  mid_csp/pss/01: {<<: *capability, properties: {<<: *pss, SubID: 1}}
  mid_csp/pst/01: {<<: *capability, properties: {<<: *pst, SubID: 1}}
  mid_csp/vlbi/01: {<<: *capability, properties: {<<: *vlbi, SubID: 1}}

  mid_csp/subarray/02: {<<: *subarray, properties: {SubID: 2}}
  mid_csp/imaging/02: {<<: *capability, properties: {<<: *imaging, SubID: 2}}
  mid_csp/pss/02: {<<: *capability, properties: {<<: *pss, SubID: 2}}
  mid_csp/pst/02: {<<: *capability, properties: {<<: *pst, SubID: 2}}
  mid_csp/vlbi/02: {<<: *capability, properties: {<<: *vlbi, SubID: 2}}

  mid_csp/subarray/03: {<<: *subarray, properties: {SubID: 3}}
  mid_csp/imaging/03: {<<: *capability, properties: {<<: *imaging, SubID: 3}}
  mid_csp/pss/03: {<<: *capability, properties: {<<: *pss, SubID: 3}}
  mid_csp/pst/03: {<<: *capability, properties: {<<: *pst, SubID: 3}}
  mid_csp/vlbi/03: {<<: *capability, properties: {<<: *vlbi, SubID: 3}}

  mid_csp/subarray/04: {<<: *subarray, properties: {SubID: 4}}
  mid_csp/imaging/04: {<<: *capability, properties: {<<: *imaging, SubID: 4}}
  mid_csp/pss/04: {<<: *capability, properties: {<<: *pss, SubID: 4}}
  mid_csp/pst/04: {<<: *capability, properties: {<<: *pst, SubID: 4}}
  mid_csp/vlbi/04: {<<: *capability, properties: {<<: *vlbi, SubID: 4}}

  mid_csp/subarray/05: {<<: *subarray, properties: {SubID: 5}}
  mid_csp/imaging/05: {<<: *capability, properties: {<<: *imaging, SubID: 5}}
  mid_csp/pss/05: {<<: *capability, properties: {<<: *pss, SubID: 5}}
  mid_csp/pst/05: {<<: *capability, properties: {<<: *pst, SubID: 5}}
  mid_csp/vlbi/05: {<<: *capability, properties: {<<: *vlbi, SubID: 5}}

  mid_csp/subarray/06: {<<: *subarray, properties: {SubID: 6}}
  mid_csp/imaging/06: {<<: *capability, properties: {<<: *imaging, SubID: 6}}
  mid_csp/pss/06: {<<: *capability, properties: {<<: *pss, SubID: 6}}
  mid_csp/pst/06: {<<: *capability, properties: {<<: *pst, SubID: 6}}
  mid_csp/vlbi/06: {<<: *capability, properties: {<<: *vlbi, SubID: 6}}

  mid_csp/subarray/07: {<<: *subarray, properties: {SubID: 7}}
  mid_csp/imaging/07: {<<: *capability, properties: {<<: *imaging, SubID: 7}}
  mid_csp/pss/07: {<<: *capability, properties: {<<: *pss, SubID: 7}}
  mid_csp/pst/07: {<<: *capability, properties: {<<: *pst, SubID: 7}}
  mid_csp/vlbi/07: {<<: *capability, properties: {<<: *vlbi, SubID: 7}}

  mid_csp/subarray/08: {<<: *subarray, properties: {SubID: 8}}
  mid_csp/imaging/08: {<<: *capability, properties: {<<: *imaging, SubID: 8}}
  mid_csp/pss/08: {<<: *capability, properties: {<<: *pss, SubID: 8}}
  mid_csp/pst/08: {<<: *capability, properties: {<<: *pst, SubID: 8}}
  mid_csp/vlbi/08: {<<: *capability, properties: {<<: *vlbi, SubID: 8}}

  mid_csp/subarray/09: {<<: *subarray, properties: {SubID: 9}}
  mid_csp/imaging/09: {<<: *capability, properties: {<<: *imaging, SubID: 9}}
  mid_csp/pss/09: {<<: *capability, properties: {<<: *pss, SubID: 9}}
  mid_csp/pst/09: {<<: *capability, properties: {<<: *pst, SubID: 9}}
  mid_csp/vlbi/09: {<<: *capability, properties: {<<: *vlbi, SubID: 9}}

  mid_csp/subarray/10: {<<: *subarray, properties: {SubID: 10}}
  mid_csp/imaging/10: {<<: *capability, properties: {<<: *imaging, SubID: 10}}
  mid_csp/pss/10: {<<: *capability, properties: {<<: *pss, SubID: 10}}
  mid_csp/pst/10: {<<: *capability, properties: {<<: *pst, SubID: 10}}
  mid_csp/vlbi/10: {<<: *capability, properties: {<<: *vlbi, SubID: 10}}

  mid_csp/subarray/11: {<<: *subarray, properties: {SubID: 11}}
  mid_csp/imaging/11: {<<: *capability, properties: {<<: *imaging, SubID: 11}}
  mid_csp/pss/11: {<<: *capability, properties: {<<: *pss, SubID: 11}}
  mid_csp/pst/11: {<<: *capability, properties: {<<: *pst, SubID: 11}}
  mid_csp/vlbi/11: {<<: *capability, properties: {<<: *vlbi, SubID: 11}}

  mid_csp/subarray/12: {<<: *subarray, properties: {SubID: 12}}
  mid_csp/imaging/12: {<<: *capability, properties: {<<: *imaging, SubID: 12}}
  mid_csp/pss/12: {<<: *capability, properties: {<<: *pss, SubID: 12}}
  mid_csp/pst/12: {<<: *capability, properties: {<<: *pst, SubID: 12}}
  mid_csp/vlbi/12: {<<: *capability, properties: {<<: *vlbi, SubID: 12}}

  mid_csp/subarray/13: {<<: *subarray, properties: {SubID: 13}}
  mid_csp/imaging/13: {<<: *capability, properties: {<<: *imaging, SubID: 13}}
  mid_csp/pss/13: {<<: *capability, properties: {<<: *pss, SubID: 13}}
  mid_csp/pst/13: {<<: *capability, properties: {<<: *pst, SubID: 13}}
  mid_csp/vlbi/13: {<<: *capability, properties: {<<: *vlbi, SubID: 13}}

  mid_csp/subarray/14: {<<: *subarray, properties: {SubID: 14}}
  mid_csp/imaging/14: {<<: *capability, properties: {<<: *imaging, SubID: 14}}
  mid_csp/pss/14: {<<: *capability, properties: {<<: *pss, SubID: 14}}
  mid_csp/pst/14: {<<: *capability, properties: {<<: *pst, SubID: 14}}
  mid_csp/vlbi/14: {<<: *capability, properties: {<<: *vlbi, SubID: 14}}

  mid_csp/subarray/15: {<<: *subarray, properties: {SubID: 15}}
  mid_csp/imaging/15: {<<: *capability, properties: {<<: *imaging, SubID: 15}}
  mid_csp/pss/15: {<<: *capability, properties: {<<: *pss, SubID: 15}}
  mid_csp/pst/15: {<<: *capability, properties: {<<: *pst, SubID: 15}}
  mid_csp/vlbi/15: {<<: *capability, properties: {<<: *vlbi, SubID: 15}}

  mid_csp/subarray/16: {<<: *subarray, properties: {SubID: 16}}
  mid_csp/imaging/16: {<<: *capability, properties: {<<: *imaging, SubID: 16}}
  mid_csp/pss/16: {<<: *capability, properties: {<<: *pss, SubID: 16}}
  mid_csp/pst/16: {<<: *capability, properties: {<<: *pst, SubID: 16}}
  mid_csp/vlbi/16: {<<: *capability, properties: {<<: *vlbi, SubID: 16}}
