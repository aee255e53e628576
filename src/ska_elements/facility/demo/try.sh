
# Warm the receiver's amplifier: health degrades, and an alarm rises.
python -c 'import tango; tango.DeviceProxy("demo/katcp/receiver").sim_set(["rx.lna-temp", "30"])'
ska-elements status

# Acknowledge the alarm, and let the amplifier cool.
python -c 'import tango; tango.DeviceProxy("demo/elt/alarms").Ack(["LnaWarm"])'
python -c 'import tango; tango.DeviceProxy("demo/katcp/receiver").sim_release([])'

# Warm the cryostat by 1 K a second, and heat the shelter. Each has an alarm.
python -c 'import tango; tango.DeviceProxy("demo/secop/cryostat").cryo_target = 25'
python -c 'import tango; tango.DeviceProxy("demo/mcs/shelter").Request("TMP 90")'

# Switch the whole element on.
python -c 'import tango; tango.DeviceProxy("demo/elt/master").On()'
