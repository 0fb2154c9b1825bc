"""Before any data: power, the oracle, the design of cells, stress tests and asymptotics."""
