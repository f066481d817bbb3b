"""How well a classifier tells two weeks of real moves from two weeks of other ones."""

import numpy as np
from numpy.lib.stride_tricks import sliding_window_view

from nsde_risk.backtest.simulator.stylised_facts import MarketPath
from nsde_risk.numerics.arrays import Bools, Floats

WINDOW = 10
"""The number of daily moves in a window."""
_FOLDS = 5
"""The time is cut into so many parts, and each is tested in turn."""
_TINY = 1e-6
"""Keeps the logarithm of a series that stands still finite."""
_INVERSE_PENALTY = 0.03
"""The logistic regression's C: the smaller it is, the more its coefficients are shrunk."""
_MOST_ITERATIONS = 1000


def classifier_auc(real: MarketPath, other: MarketPath) -> float:
    """Return the area under the ROC curve on unseen windows: 0.5 is guessing, and 1 is certainty.

    The classifier is a logistic regression on each window's features and on their products. Each
    fifth of the time is tested in turn, after training on the windows that do not overlap it.
    """
    from sklearn.linear_model import LogisticRegression
    from sklearn.metrics import roc_auc_score
    from sklearn.pipeline import make_pipeline
    from sklearn.preprocessing import PolynomialFeatures, StandardScaler

    real_windows = window_features(real)
    other_windows = window_features(other)
    areas = []
    for fold in range(_FOLDS):
        real_training, real_tested = _split(real_windows, fold)
        other_training, other_tested = _split(other_windows, fold)
        training, training_labels = _labelled(real_training, other_training)
        tested, tested_labels = _labelled(real_tested, other_tested)
        classifier = make_pipeline(
            StandardScaler(),
            PolynomialFeatures(degree=2, include_bias=False),
            StandardScaler(),
            LogisticRegression(
                C=_INVERSE_PENALTY, class_weight="balanced", max_iter=_MOST_ITERATIONS
            ),
        )
        classifier.fit(training, training_labels)
        areas.append(roc_auc_score(tested_labels, classifier.decision_function(tested)))
    return float(np.mean(areas))


def window_features(days: MarketPath) -> Floats:
    """Return (windows, F) features of the moves alone, since any two periods differ in level.

    They are the log size of each series' moves, its correlation with its own last move, and the
    correlation of each pair of series. The series are the return, the level, the skew, the term
    slope and the mean volatility of all nodes.
    """
    series = [days.returns, *days.shape_changes.values(), days.vol_changes.mean(axis=1)]
    windows = sliding_window_view(np.array(series), WINDOW, axis=1)
    sizes = np.sqrt(np.mean(windows**2, axis=2)) + _TINY
    scaled = windows / sizes[:, :, None]
    reversals = np.mean(scaled[:, :, 1:] * scaled[:, :, :-1], axis=2)
    first, second = np.triu_indices(len(series), 1)
    correlations = np.mean(scaled[first] * scaled[second], axis=2)
    return np.vstack([np.log(sizes), reversals, correlations]).T


def _split(windows: Floats, fold: int) -> tuple[Floats, Floats]:
    """Return the windows to train on and those to test, which have no day in common."""
    start = len(windows) * fold // _FOLDS
    stop = len(windows) * (fold + 1) // _FOLDS
    before = windows[: max(start - WINDOW, 0)]
    after = windows[stop + WINDOW :]
    return np.vstack([before, after]), windows[start:stop]


def _labelled(real: Floats, other: Floats) -> tuple[Floats, Bools]:
    """Return both sets of windows as one, and whether each window is real."""
    windows = np.vstack([real, other])
    return windows, np.arange(len(windows)) < len(real)
