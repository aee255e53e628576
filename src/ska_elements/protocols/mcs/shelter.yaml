# The MIB of the built-in simulator: a small equipment shelter.
version: 1
entries:
  TEMPERATURE:
    type: float
    unit: °F
    description: The mean air temperature inside.
    max_warning: 85
    max_alarm: 95
    period: 1
  SET-POINT: {type: float, unit: °F, description: The temperature that the cooling aims for.}
  TEMPERATURE-S{1..4}: {type: float, unit: °F, spectrum: sensorTemperatures}
  CURRENT-R1: {type: float, unit: A, description: The current that rack 1 draws.}
  PWR-R1-{1..4}: {type: bool, description: Whether an outlet of rack 1 is on.}
  POWER-OUTAGE: {type: bool, description: Whether mains power has failed.}
  LIGHTNING-10MIN: {type: int, description: Strikes nearby in the last ten minutes.}
  FAN-SPEED: {type: i2ur, unit: rpm, description: The fan's speed. It is sent in binary.}
