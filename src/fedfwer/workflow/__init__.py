"""The verbs of a study, one in each module. Each is a few named steps."""
