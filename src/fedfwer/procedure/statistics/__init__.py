"""Statistics: how a site's evidence is scored, and the null tail of the total."""

from fedfwer.procedure.statistics.base import Statistic
from fedfwer.procedure.statistics.fisher import Fisher
from fedfwer.procedure.statistics.likelihood_ratio import LikelihoodRatio
from fedfwer.procedure.statistics.stouffer import Stouffer
from fedfwer.procedure.statistics.weighted import InverseVariance, SampleSize

_ALL = Fisher(), Stouffer(), LikelihoodRatio(), InverseVariance(), SampleSize()
STATISTICS: dict[str, Statistic] = {each.name: each for each in _ALL}
"""Those that `--statistic` can name."""
