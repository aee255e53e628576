
# Warm the receiver's amplifier: health degrades, and an alarm rises.
python -c 'import tango; tango.DeviceProxy("demo/katcp/receiver").sim_set(["rx.lna-temp", "30"])'
ska-elements status

# Acknowledge the alarm, and let the amplifier cool.
python -c 'import tango; tango.DeviceProxy("demo/elt/alarms").Ack(["LnaWarm"])'
python -c 'import tango; tango.DeviceProxy("demo/katcp/receiver").sim_release([])'

# Switch the whole element on.
python -c 'import tango; tango.DeviceProxy("demo/elt/master").On()'
