"""Stage two: deciding what each column is."""
