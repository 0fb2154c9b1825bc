"""The steps of a study: `make_protocol`, `make_report` and `combine`, and `analyze`, which runs all three."""
