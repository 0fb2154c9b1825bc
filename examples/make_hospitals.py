"""Write the synthetic example in examples/hospitals: three hospitals test twelve markers for a raised level.

No real patient or study is behind it. Markers 2, 5 and 9 have an effect everywhere, and marker 11 at one
hospital only.
"""

from pathlib import Path

import numpy as np
from scipy.stats import norm

MARKERS = [f"marker{number:02}" for number in range(1, 13)]
SHIFTS = {
    "marker02": (2.4, 2.4, 2.4),
    "marker05": (2.0, 2.0, 2.0),
    "marker09": (1.8, 1.8, 1.8),
    "marker11": (0, 2.5, 0),
}

folder, rng = Path(__file__).parent / "hospitals", np.random.default_rng(2026)
(folder / "family.txt").write_text("".join(f"{marker}\n" for marker in MARKERS))
for index, hospital in enumerate(("north", "east", "west")):
    lines = ["# Synthetic data, written by examples/make_hospitals.py", "marker,effect,p"]
    for marker in MARKERS:
        z = rng.normal(SHIFTS.get(marker, (0, 0, 0))[index])
        lines.append(f"{marker},{z / 10:.4f},{norm.sf(z):.6g}")
    (folder / f"{hospital}.csv").write_text("\n".join(lines) + "\n")
