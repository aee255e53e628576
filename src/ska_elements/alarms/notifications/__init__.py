"""Tells people of alarms by mail, webhook or pager, and tells the outside that we are alive."""
