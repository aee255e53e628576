
# Switch the whole element on, and warm the receiver's amplifier: health degrades, an alarm rises.
python -c 'import tango; tango.DeviceProxy("demo/elt/master").On()'
python -c 'import tango; tango.DeviceProxy("demo/katcp/receiver").sim_set(["rx.lna-temp", "30"])'
ska-elements status
ska-elements alarms list

# Acknowledge the alarm, let the amplifier cool, and read what happened.
ska-elements alarms ack LnaWarm
python -c 'import tango; tango.DeviceProxy("demo/katcp/receiver").sim_release([])'
ska-elements alarms history

# Warm the cryostat by 1 K a second, heat the shelter, and silence a trolley. Each has an alarm.
python -c 'import tango; tango.DeviceProxy("demo/secop/cryostat").cryo_target = 25'
python -c 'import tango; tango.DeviceProxy("demo/mcs/shelter").Request("TMP 90")'
python -c 'import tango; tango.DeviceProxy("demo/delayline/line").SimulateFault("TRLY1 silence")'
