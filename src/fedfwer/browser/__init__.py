"""The page with which a site makes its reports in a browser. Its markup and scripts are in `assets/`."""
