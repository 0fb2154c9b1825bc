"""The null-calibrated rule: scores, their exact null distribution, and corrections.

The scores that the centre adds up are whole multiples of the protocol's `unit`, so ties are decided on integers. A
p-value is the null chance of reaching the very sum that is tested. It is computed in fractions, or in floating point
and then raised by a bound on the round-off. `fedfwer verify` proves the rejections by separate arithmetic.

- The sum has up to 131,072 values, as at 25 sites with 8 uniform cells: the tail of the statistic itself, to a
  relative 1e-9
- It has more: the exact tail of the scores rounded to the nearest `unit`
- `--lattice STEP`: the exact tail of the scores rounded down to multiples of that step
- Full reports: a Gamma or normal tail for Fisher's, Stouffer's, the weighted and the normal likelihood-ratio
  statistics. For any other, the centre sorts the p-values into 2,048 cells.
- Full reports beside cells: the tail on a coarser grid: at most 4,096 values for the cells (512 for up to 8 sites and
  over 2,000 hypotheses), and in a large family a statistic rounded down to a multiple of 1/256
- Many patterns of gaps under `available`: exact where it could be rejected. The rest are upper bounds, which
  `pvalue_is_bound` marks. Many is over 2,000 with `either`, `--sample-sizes`, `--discrete`, `--genomic-control` or
  `--signal any`, and otherwise over 20,000.

Rounding the scores costs no validity, because the null distribution is that of the rounded scores. With S sites, it
moves a statistic by at most S * `unit`. That is 0.0025 at 25 sites with 64 uniform cells, and 0.25 at 100 sites with
256, where Fisher's statistic has null standard deviations of 5 and 10. The ties of Fisher's scores, of decimal scores
and of symmetric Stouffer cells are kept, but other equal sums may be split.
"""
