"""From each site's evidence in its own order to all the sites' in the family's, with their alleles aligned."""
