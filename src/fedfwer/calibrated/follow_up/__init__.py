"""The second round: bounds from the cells, the shortlist, the decisions, and the estimates that describe them."""
