version: 1
entries:
  tick: float
  tick{2..4}: float
  spare: float
  level: float
  beat: float
