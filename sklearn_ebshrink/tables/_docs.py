"""The parameters that `shrink` and `TableShrinker` share."""

PARAMETERS = """\
estimate : str or list of str, default=None
    The column of estimates. Several are shrunk together, by :class:`VectorShrinker`.
se, variance : str or list of str, default=None
    Their standard errors, or else their variances, in the same order.
df : str or float, default=None
    The degrees of freedom of standard errors that come from a few replicates. It chooses
    :class:`ModeratedShrinker`.
n : str or float, default=None
    The sample sizes behind standard errors that were computed from the estimates, as for rates.
    It chooses :class:`StabilizedShrinker`. With neither, the default is :class:`AutoShrinker`.
successes, trials : str, default=None
    Binomial counts, for :class:`AutoCountShrinker`. `trials` may be one number.
events, exposure : str, default=None
    Poisson counts, likewise. `exposure` may be one number.
values : str, default=None
    Raw numbers, or outcomes of 0 and 1, to be shrunk as by :class:`ShrinkageEncoder`.
by : str or list of str, default=None
    The labels of their groups. The result has one row for each group, in sorted order.
covariates : str or list of str, default=None
    Numbers, text, categories, booleans or dates that may predict the true values. They must be
    known without the data behind the estimates. With `by`, they describe the groups.
shrinker : estimator, default=None
    Replaces the default, and is cloned. If it has no posterior, only ``shrunk`` is added.
coverage : float, default=0.9
    The posterior probability between ``low`` and ``high``.
prefix : str, default=""
    Goes before the name of each added column."""
