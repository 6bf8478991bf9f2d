"""The t-plot's values, and the test of their uniformity."""

import numpy as np
from numpy.testing import assert_allclose
from scipy import linalg, stats

from skcount import LongitudinalCopulaGLM
from skcount.inference import t_plot_test


def test_counts_so_large_that_the_jitter_does_not_matter():
    rate, n = 10_000, 12
    model = LongitudinalCopulaGLM(margins="poisson", random_state=0)
    model.set_fitted_params(intercept=np.log(rate), coef=[0.0], rho=0.5)
    y = np.random.default_rng(0).poisson(rate, 4 * n + 1)  # the last subject has one period
    X, (ids, time) = np.zeros((len(y), 1)), np.divmod(np.arange(len(y)), 4)
    scores = stats.norm.ppf(stats.poisson.cdf(y, rate) - stats.poisson.pmf(y, rate) / 2)
    root = linalg.sqrtm(linalg.toeplitz(0.5 ** np.arange(4)))
    white = linalg.solve(root, scores[:-1].reshape(n, 4).T)
    expected = stats.ttest_1samp(white, 0, alternative="less").pvalue

    values = model.t_plot_values(X, y, 0, ids=ids, time=time)["y0"]
    assert_allclose(values, [*expected, np.nan], atol=0.005)
    result = t_plot_test(model, X, y, random_state=0, ids=ids, time=time).loc["y0"]
    ordered, steps = np.sort(expected), np.arange(n + 1) / n
    distance = max((steps[1:] - ordered).max(), (ordered - steps[:-1]).max())
    assert result["n_subjects"] == n
    assert_allclose(result["statistic"], distance, atol=0.005)
    assert_allclose(result["p_value"], stats.kstwo.sf(result["statistic"], n))
