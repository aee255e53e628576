version: 1
entries:
  TEMPERATURE: {type: float, unit: °F, name: shelterTemperature, max_warning: 85, period: 2}
  SET-POINT: float
  CURRENT-R{1..2}: {type: float, unit: A, spectrum: currents}
