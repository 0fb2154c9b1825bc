"""What a design will find, before any data is seen: `power`, `plan`, `stress` and the oracle."""
