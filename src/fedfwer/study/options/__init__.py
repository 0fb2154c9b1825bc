"""What a user asks for: the study options, and the maps, alternatives, priors and pilots that they name."""
