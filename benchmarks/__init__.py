"""Speed and memory against peers, on synthetic data. docs/performance.md holds the figures."""
