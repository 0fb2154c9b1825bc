"""The centre: it adds up the reports, decides the family, and checks the sites."""
