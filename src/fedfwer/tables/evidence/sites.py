"""From each site's columns to its evidence. Files and Python objects both pass here, one site at a time."""

from dataclasses import replace

from fedfwer.tables.evidence.copies import check_names_of_sites, warn_of_constants
from fedfwer.tables.evidence.effects import median_size, with_effects
from fedfwer.tables.evidence.pcolumn import derive_pvalues, read_pvalues
from fedfwer.tables.evidence.record import Listed, Listing
from fedfwer.tables.options import TableOptions
from fedfwer.tables.remarks import Log


def evidence_of(listing: Listing, options: TableOptions, log: Log) -> Listed:
    check_names_of_sites(listing, options, log)
    # The columns are let go, since a table's text is far larger than its evidence.
    listed = Listed(replace(listing, sites=[]), {})
    for site in listing.sites:
        pvalues, scale = (
            read_pvalues(site, options, log) if site.pvalues else (derive_pvalues(site, options, log), None)
        )
        pvalues = with_effects(pvalues, site, options, log)
        if options.n_column is not None and site.sizes is not None:
            listed.sizes[site.site] = median_size(pvalues, site.sizes)
        listed.pvalues[site.site] = pvalues if options.need_estimates else replace(pvalues, sizes=None)
        listed.scales.extend([scale] if scale and options.scale else [])
    if listing.shape == "wide" and listing.identifiers and listing.identifiers.is_written:
        warn_of_constants(listed.pvalues, listing.place, log)
    return listed
