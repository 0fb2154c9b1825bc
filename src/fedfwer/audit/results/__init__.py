"""The audit of a results file: every rejection, from the protocol and the reports. `check` is the way in."""
