"""Data as every model takes them: values step by step, their clock, and their covariates.

`series` has the one type, `TimeSeries`. `alignment` has the one rule by which anything else that
has a value for each step, such as a covariate, an effort or a σ, is matched to those steps.
"""

from pmsym.timeseries.series import TimeSeries

__all__ = ["TimeSeries"]
