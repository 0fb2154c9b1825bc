"""The model-aware rule: atoms, profiles, the linear program and the stored policy.

The first two forms' powers are exact sums. Hommel's is simulated in all but small problems, and is chosen when it
leads by two standard errors. So, within that error, the policy is never below Holm's or Hommel's correction on the
same reports and level. Under `--deterministic-core`, a policy by profile rejects only what every draw would, and one
by count has a single cutoff at each count.

No valid rule exceeds the policy's `power_upper`, which is the least of these bounds.

- one hypothesis's Neyman-Pearson power: always; but it is 1 for a full report whose density is not monotone
- the optimum when each merged group's mass is spread to its end ratios: while six groups fit
- the program's dual on a sample of profiles, simulated: up to K = 100
- the best rule that is told the number of false hypotheses, simulated: above K = 100

A simulated bound includes four standard errors and an allowance for profiles too rare to have been drawn, so it is
wrong with a chance of about 1 in 10,000. It is computed only where the proved bounds are more than 0.01 above
`power`, or 0.1 for a policy that version 1 of the file could otherwise store. The FWER never rests on a simulation.
"""
