"""Two rounds: what the first reports allow, what to ask for, and the decisions from the answers."""
