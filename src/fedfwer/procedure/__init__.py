"""The typed form of a protocol: its encoding, its sums of scores and its rule."""
