"""Tables, protocols, reports and results on disk."""
