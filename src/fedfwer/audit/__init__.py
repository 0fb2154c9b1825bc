"""Checks a study in exact or outward-rounded arithmetic. It imports neither rule, and no solver.

Weighted tests:

`verify` encloses the pooled z, which is w.z / |w| over the sites that reported. Under `inverse-variance`, it takes
each z and weight from the effect and its standard error, and ignores the sites' p-values.

A first report confines z to a cell, and the weight to a class. An edge of `inverse-variance` is rounded to nine
decimals, so `verify` widens those cells by 5.1e-10.

- A rejection, and its direction: It holds for every z and weight that the reports allow. A silent site counts by its
  cells and classes.
- The list, and `exact`: The largest pooled z over those ranges is enclosed. A search proposes the best weights, and
  the Cauchy-Schwarz inequality turns them into a bound that holds even if the search is wrong.
- The two rounds agree: Each second result lies in the cell and the class that its site first sent.

An effect over its standard error is only approximately normal. The proof assumes that it is exactly so, and the
verdict says that.

Masked reports:

`verify` adds up the masked words itself, one report at a time. A mask that is left over makes a total random. So each
total that the proof reads must lie in its term's range, the counts must add up to those enrolled, and the pooled z
must fit the sum of the squared z. A small, deliberate change to a word passes these checks, as any false report does.

Sites round their terms before masking them. `verify` encloses the unmasked statistic under the worst such rounding,
which usually moves z by about 1.2e-7, and assumes that a site's own floats are right to a relative 2^-42. Where a
hypothesis has so little weight that its totals lose digits, a rejection is still proved. But the verdict names its z
and estimates as unchecked, and the file may keep it.

Limits of the proof:

- The decisions are proved, but not the digits of a p-value, whose interval may be wide when the decision is clear.
  Adjusted p-values and rejection probabilities are not checked. Of the estimates, only `effect` and `standard_error`
  are: intervals, ratios, heterogeneity, random effects, leave-one-out p-values, sizes, frequencies and loci are not.
- `combine` rounds p-values up, so it may keep a hypothesis whose full data lie on the threshold. That does not refute
  `exact` if rejecting it takes a level above 0.9999 alpha. The verdict names it.
- Under `inverse-variance`, `min_sites_with_effect` counts a site whose z is within 5.1e-10 of the z that it needs.
- If the two sides of a rejection are too close to order, either direction passes, and the verdict names the
  hypothesis.
- A full report's p-value within a relative 1e-13 or so of its threshold may be too near to settle. The check then
  fails, and says why.
- With more than 2,048 patterns of missing values, or 8 with full reports, it does not look for further rejections,
  and says so.
- The centre rounds outwards when it makes the second round's list, so the list may hold a hypothesis that needs a
  level of 1.0001 alpha.
- A rejection at a level below 2^-200, which only an extreme weight gives, cannot be proved.
- All unmasked reports are held in memory. With many unequal sites and scattered missing values, the time grows with
  the number of rejections. Performance has measurements.

The proof trusts the code in `src/fedfwer/audit/`, the file readers, the library python-flint, and NumPy's integers
and sorting. It also trusts that a sum, product, quotient or square root of floats is correctly rounded, and moves
each such result one float outwards. A weighted test's sum over the sites is widened once, by a bound on all its
roundings.

What is checked of a protocol:

- The default rule: The null chance of reaching the stored cutoff is at most alpha/K. If there is no cutoff, no sum of
  scores has a chance clearly below that. No score rises with the p-value.
- with `--significance`: The significance takes the place of alpha/K. False findings then average at most K times it,
  and the stored alpha is at least that, or is 1.
- with a weighted test: The cutoff holds for a standard normal, which the pooled z is whatever its weights. The stored
  weights serve only for planning.
- with `--signal any`: Each of its tests keeps to its share of the level, and the shares add up to at most 1.
- with weights, an order or a graph: No weight or share is negative, and a graph's weights and each of its rows add up
  to at most 1. No score rises with the p-value. The stored cutoffs serve only forecasts, and are not checked.
- with e-values: Each site's e-value has a null mean of at most 1, and no score rises with the p-value.
- The model-aware rule: The family-wise error rate (FWER) is at most alpha and the stored `level`, whichever
  hypotheses are false. The stored power and probabilities are right to 1e-8. A `beta` or `normal` alternative is
  recomputed from its name, and any other is taken as stored.
- in Hommel's form: Each stored p-value is at least its null tail, so that Simes' inequality bounds the FWER. The
  power is not checked.
- with `--deterministic-core`: In addition, no decision depends on a draw.
- with a pilot: The FWER is at most the lowered level, which is recomputed from the pilot's sizes.

This does not cover the p-values that `combine` computes, a correction's steps at other levels than alpha/K,
hypotheses with missing values under `--missing available`, or `min_sites_with_effect`. Checking the results proves
the decisions and bounds that rest on those. Neither check covers `power_upper` or a pilot's data.

A protocol that uses a setting or a column of the family for which `verify` has no proof is refused, with status 2.
`src/fedfwer/audit/known.py` lists those that it knows.

A stored number means the decimal that it prints as, and draws count as exactly uniform. A sum of scores may take up
to 2^25 values. A tail that all but equals the level is settled with 8,192 bits, for which the limit is 2^20 values.
"""
