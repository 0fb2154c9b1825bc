"""The checks on the sites and on their gaps. They give figures and warnings, and change no decision."""
