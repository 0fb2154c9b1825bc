"""Write the synthetic example in examples/scores: two hospitals score three models on their own cases.

No real patient or model is behind it. The model `new` is well ahead of `base`, and no better than `old`.
"""

from pathlib import Path

import numpy as np

HANDICAPS = {"new": 0.0, "old": 0.0, "base": 0.8}

folder, rng = Path(__file__).parent / "scores", np.random.default_rng(2026)
folder.mkdir(exist_ok=True)
for site, n_cases in {"A": 40, "B": 30}.items():
    lines = ["# Synthetic data, written by examples/make_scores.py", ",".join(["case", *HANDICAPS])]
    for case in range(1, n_cases + 1):
        logits = rng.normal(1.5, 0.8) - rng.normal(list(HANDICAPS.values()), 0.7)
        lines.append(",".join([f"{site}{case:02}", *(f"{score:.3f}" for score in 1 / (1 + np.exp(-logits)))]))
    (folder / f"scores_{site}.csv").write_text("\n".join(lines) + "\n")
