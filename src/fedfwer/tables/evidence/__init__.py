"""Stage three: columns become each site's evidence. Every guard on the data is here."""
