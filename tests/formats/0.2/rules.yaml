version: 1
rules:
  - tag: High
    formula: old/elt/telmodel/height > 1000
    deadband: 5
    priority: high
    group: [site, survey]
    message: The site is too high
  - tag: Parked
    formula: old/elt/telmodel/height > 1001
    shlvd_time: 1d
  - tag: Unused
    formula: old/elt/telmodel/height > 1002
    off_delay: 250ms
