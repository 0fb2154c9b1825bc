"""The model-aware rule: atoms, profiles, the linear program and the stored policy."""
