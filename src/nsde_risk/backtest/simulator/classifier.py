"""How well a classifier tells two weeks of real moves from two weeks of other ones."""

from collections.abc import Sequence

import numpy as np
from numpy.lib.stride_tricks import sliding_window_view

from nsde_risk.backtest.simulator.stylised_facts import Stretch
from nsde_risk.numerics.arrays import Floats

WINDOW = 10
"""Daily moves in a window."""
_FOLDS = 5
_TINY = 1e-6
"""Keeps the logarithm of a series that stands still finite."""
_INVERSE_PENALTY = 0.03


def classifier_auc(real: Stretch, other: Stretch) -> float:
    """The area under the ROC curve on windows not trained on: 0.5 is guessing, and 1 is certainty.

    The classifier is a logistic regression on each window's features and on their products. Each
    fifth of the time is tested in turn, after training on the windows that do not overlap it.
    """
    from sklearn.linear_model import LogisticRegression
    from sklearn.metrics import roc_auc_score
    from sklearn.pipeline import make_pipeline
    from sklearn.preprocessing import PolynomialFeatures, StandardScaler

    samples = window_features(real), window_features(other)
    areas = []
    for fold in range(_FOLDS):
        splits = [_split(windows, fold) for windows in samples]
        training, training_labels = _labelled([training for training, _ in splits])
        tested, tested_labels = _labelled([tested for _, tested in splits])
        classifier = make_pipeline(
            StandardScaler(),
            PolynomialFeatures(degree=2, include_bias=False),
            StandardScaler(),
            LogisticRegression(C=_INVERSE_PENALTY, class_weight="balanced", max_iter=1000),
        )
        classifier.fit(training, training_labels)
        areas.append(roc_auc_score(tested_labels, classifier.decision_function(tested)))
    return float(np.mean(areas))


def window_features(days: Stretch) -> Floats:
    """(windows, F) features of the moves alone, since any two periods differ in their levels.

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
    """The windows to train on and those to test, which have no day in common."""
    start = len(windows) * fold // _FOLDS
    stop = len(windows) * (fold + 1) // _FOLDS
    before = windows[: max(start - WINDOW, 0)]
    after = windows[stop + WINDOW :]
    return np.vstack([before, after]), windows[start:stop]


def _labelled(samples: Sequence[Floats]) -> tuple[Floats, np.ndarray]:
    """All windows, and whether each is from the first sample, which is the real one."""
    windows = np.vstack(samples)
    return windows, np.arange(len(windows)) < len(samples[0])
