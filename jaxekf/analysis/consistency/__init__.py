"""Does a filter's uncertainty fit one real log? These checks need no ground truth."""

from jaxekf.analysis.consistency.check import check_consistency
from jaxekf.analysis.consistency.result import Consistency

__all__ = ["Consistency", "check_consistency"]
