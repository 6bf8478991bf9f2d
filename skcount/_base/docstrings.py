"""The parts of the estimators' docstrings that all of them share."""

import textwrap

_SHARED_PARAMETERS = """\
lag_cols : list or dict, optional
    The columns of ``X`` with past counts: one per target for the last period, then for the
    one before, and so on; or a dict from target to its columns. The keyword is ``y_lag``.
exposure_col : str, int, list or dict, optional
    The exposure column of ``X``, or one per target. The keyword is ``exposure``.
exposure_lag_cols : str, int, list or dict, optional
    The exposures of the periods in ``lag_cols``: one column for each period, or for each of
    those columns. The keyword is ``exposure_lag``.
id_col, time_col : str or int, optional
    The columns of ``X`` with the subject and the period, by which a row's past is looked up.
    The keywords are ``ids`` and ``time``.
freq : str, optional
    The length of a period, such as ``"Y"``, when the times are dates.
features : dict, optional
    The columns that each target uses. A target that is left out uses all.
smooth : list, optional
    Columns of numbers that each get a penalised cubic spline, flat beyond the training range.
    That range leaves out a rare end value that lies further from the others than those are wide.
shrink : list, optional
    Columns that are factors whose levels are drawn towards the average, as credibility does. An
    unseen level gets the mean of the levels' rates. These variance components, like the smoothing
    parameters of ``smooth``, are estimated for each target.
monotonic_cst : dict, optional
    From column to 1 (rising) or -1 (falling), for a number, a smooth or an ordered categorical.
interactions : list of pairs, optional
    Factor by factor, or factor by number or smooth. It is shrunk if either part is.
base_levels : dict, optional
    From a factor to the level, or from a smooth to the value, whose relativity is 1. By default
    the most frequent level, or the median. It changes no prediction.
trend : {"linear", "last"} or float, optional
    The effect of the calendar, which needs each row's time. "linear" estimates a rate of growth
    per period, and carries it on. "last" gives each period its own level, and later periods the
    last one. A number, such as 0.03, is a stated rate per period. ``intercept_`` is then for the
    last training period.
fixed : dict, optional
    Effects that are given, and not estimated. ``{"zone": {"A": 1, "B": 1.2}}`` gives a relativity
    to every level of a factor, and ``{"log_discount": 1}`` a coefficient to a number, so 1 makes
    it an offset. Any value may be a list with one entry for each target. They apply whatever
    ``features`` says, and are in ``coef_`` but not in ``params_``.
fit_intercept : bool, default=True
    If False, the first factor has a coefficient for its base level too.
alpha : float, default=0
    Adds ``alpha / 2 * ||coef||^2`` to the mean negative log-likelihood, with an effect for every
    level of a factor. Smooth and shrunk terms have their own penalties instead.
cov_type : {"hessian", "robust", None}, default="hessian"
    Standard errors from the observed information, robust ones (clustered by id when there
    is one), or none.
max_iter : int, default=200
tol : float, default=1e-10
    Stop when a Newton step promises no more than this in log-likelihood per row.
warm_start : bool, default=False
    Start from the last fit, if it had the same features and targets.
n_jobs : int, optional
    Threads to work with. The results do not depend on it.
verbose : int, default=0
    Print a line per step and iteration, with the time so far and the gain that is left."""

_COUNT_PARAMETERS = """
max_count : int, list or dict, optional
    Each target's top level in ``predict_proba``, which means "or more". By default the levels
    below it cover 99.9% of the training counts, within at most 1,000 cells.
split_periods : bool, default=False
    Whether several rows may share an id and a time: mid-term changes, or a fleet's vehicles.
    Each is predicted from the earlier periods, and as a past they count together. Where rows do
    share a period, standard errors are clustered by id."""

_SHARED_ATTRIBUTES = """\
intercept_ : ndarray of shape (m,)
coef_ : ndarray of shape (m, p)
    On the features' own scale, for the columns ``coef_names_``, and against each base.
coef_names_, target_names_ : list of str
trend_ : ndarray of shape (m,), or (m, periods) for "last"
    Each target's rate of growth per period, which is 0 without a trend; or each period's level,
    as a multiple of the last one's.
trend_coef_, trend_periods_ : ndarrays of shape (m, k) and (periods,)
    Only with a trend: its coefficients on the log scale, and the training periods.
params_ : Series
    Every parameter, labelled as in `summary`.
terms_ : DataFrame
    For each ``target`` and ``term``: its ``kind``, its effective degrees of freedom ``edf``, a
    smooth or shrunk term's smoothing parameter ``strength``, and the ``std`` of a shrunk factor's
    log effects.
importances_ : ndarray of shape (n_features_in_,)
    For each column of ``X``, the standard deviation of its effect on the log rates, combined over
    targets. Role columns get the largest. It is meant for a selector's ``importance_getter``.
cov_params_ : DataFrame
    Their covariance. A parameter without a standard error counts as fixed, with zeros.
log_likelihood_, aic_, bic_ : float
    Totals over the fitted rows, without the penalty.
n_params_ : int or float
    Under any penalty, the effective degrees of freedom, which AIC and BIC then count.
n_iter_ : int
converged_ : bool
n_samples_fit_ : float
    The number of fitted rows, weighted.
fingerprint_ : str
    Equal for fits to the same counts, in any order."""

_COUNT_ATTRIBUTES = """
shape_ : ndarray of shape (m,)
    Negative binomial or gamma shapes; ``inf`` is the Poisson.
omega_, omega3_ : ndarrays of shape (m, m) and (m, m, m)
    The Sarmanov coefficients, symmetric; zeros without a coupling.
max_count_ : ndarray of shape (m,)
support_ : ndarray of shape (K, m)
    The count vector of each column of ``predict_proba``."""


def fill_in(docstring: str, counts: bool) -> str:
    """Put the shared parts in place of their marks; ``counts`` adds those for count models."""
    for mark, text in (
        ("{shared_parameters}", _SHARED_PARAMETERS + _COUNT_PARAMETERS * counts),
        ("{shared_attributes}", _SHARED_ATTRIBUTES + _COUNT_ATTRIBUTES * counts),
    ):
        indent = docstring.partition(mark)[0].rpartition("\n")[2]
        docstring = docstring.replace(mark, textwrap.indent(text, indent).lstrip())
    return docstring
