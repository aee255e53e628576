
# Switch the whole element on, and warm the receiver's amplifier: health degrades, an alarm rises.
python -c 'import tango; tango.DeviceProxy("demo/elt/master").On()'
python -c 'import tango; tango.DeviceProxy("demo/katcp/receiver").sim_set(["rx.lna-temp", "30"])'
ska-elements status
ska-elements alarms list

# Acknowledge the alarm, let the amplifier cool, and read what happened.
ska-elements alarms ack LnaWarm
python -c 'import tango; tango.DeviceProxy("demo/katcp/receiver").sim_release([])'
ska-elements alarms history
ska-elements logs
ska-elements archive get demo/elt/master/healthState --since '5 min ago'

# Warm the cryostat by 1 K a second, heat the shelter, and silence a trolley. Each has an alarm.
python -c 'import tango; tango.DeviceProxy("demo/secop/cryostat").cryo_target = 25'
python -c 'import tango; tango.DeviceProxy("demo/mcs/shelter").Request("TMP 90")'
python -c 'import tango; tango.DeviceProxy("demo/delayline/line").SimulateFault("TRLY1 silence")'

# Observe: a subarray takes the receiver, sets its attenuator to 20 dB, and scans.
python -c 'import tango; from ska_elements.devices import wait_for_result as wait; \
s = tango.DeviceProxy("demo/subarray/1"); s.adminMode = "ONLINE"; \
wait(s, s.AssignResources(["demo/katcp/receiver"])); \
wait(s, s.Configure("""{"capabilities": {"Imaging": {"attenuation": 20}, "Calibration": {}}}""")); \
print(wait(s, s.Scan("{}")).message, s.obsState.name)'

# Stall the receiver's fan. A protection puts the receiver in standby, and keeps it there.
python -c 'import tango; tango.DeviceProxy("demo/katcp/receiver").sim_set(["fan.speed", "0"])'
ska-elements alarms protections
