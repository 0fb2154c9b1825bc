"""Write the synthetic example in examples/trial: a new drug against the usual one, at three centres.

No real patient or study is behind it. The drug leaves deaths and strokes as they are, and prevents some bleeding.
"""

from pathlib import Path

import numpy as np

TRUE_RATIOS = {"death": 1.0, "stroke": 0.95, "bleeding": 0.7, "admission": 0.95}
PLAN = "endpoint,margin\ndeath,1.3\nstroke,1.3\nbleeding,1\nadmission,1\n"
GRAPH = """hypothesis,weight,death,stroke,bleeding,admission
death,1,0,1/3,2/3,0
stroke,0,0,0,1/2,1/2
bleeding,0,0,1/2,0,1/2
admission,0,0,0,1,0
"""

folder, rng = Path(__file__).parent / "trial", np.random.default_rng(2026)
folder.mkdir(exist_ok=True)
(folder / "plan.csv").write_text(PLAN)
(folder / "graph.csv").write_text(GRAPH)
for centre, n_events in {"north": 320, "east": 200, "west": 140}.items():
    lines = ["# Synthetic data, written by examples/make_trial.py", "endpoint,HR,log_HR_SE"]
    for endpoint, ratio in TRUE_RATIOS.items():
        error = 2 / np.sqrt(rng.poisson(n_events))
        lines.append(f"{endpoint},{ratio * np.exp(rng.normal(0, error)):.6g},{error:.6g}")
    (folder / f"{centre}.csv").write_text("\n".join(lines) + "\n")
