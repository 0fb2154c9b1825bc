"""Statistics: how a site's evidence is scored, and the null tail of the total."""

from fedfwer.procedure.statistics.base import Statistic
from fedfwer.procedure.statistics.fisher import Fisher
from fedfwer.procedure.statistics.likelihood_ratio import LikelihoodRatio
from fedfwer.procedure.statistics.stouffer import Stouffer

STATISTICS: dict[str, Statistic] = {each.name: each for each in (Fisher(), Stouffer(), LikelihoodRatio())}
"""Those that `--statistic` can name."""
