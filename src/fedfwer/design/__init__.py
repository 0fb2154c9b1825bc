"""From options to settings: the cells, their scores, and the cutoff or the policy."""
