"""Federated multiple testing with a finite-sample guarantee on the family-wise error rate."""
