"""The report of a period, made from archives and alarm journals. `report.gather` is the way in."""
