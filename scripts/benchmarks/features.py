"""Choosing features for a scikit-learn model: `auto` beside its SequentialFeatureSelector."""

from argparse import Namespace
from typing import Any

import numpy as np

import jaxlo
from benchmarks.cases import header, row


def features(options: Namespace) -> None:
    """Accuracy by cross-validation and on held-out rows, after as many tries: means over splits."""
    from sklearn import datasets

    header("Data", "Features", "Tries", "Forward selection", "Held out", "auto", "Held out")
    for load in (datasets.load_wine, datasets.load_breast_cancer):
        data, classes = load(return_X_y=True)
        found = np.mean(
            [_compared(data, classes, seed) for seed in range(options.runs or 5)], axis=0
        )
        row(load.__name__[5:], data.shape[1], f"{found[0]:.0f}", *(f"{v:.4f}" for v in found[1:]))


def _compared(data: np.ndarray, classes: np.ndarray, seed: int) -> list[float]:
    from sklearn.feature_selection import SequentialFeatureSelector
    from sklearn.model_selection import cross_val_score, train_test_split
    from sklearn.naive_bayes import GaussianNB

    split = train_test_split(data, classes, test_size=0.3, random_state=seed, stratify=classes)
    (known, unseen, labels, truth), size = split, data.shape[1]

    def accuracy(taken: Any) -> float:
        return (
            cross_val_score(GaussianNB(), known[:, taken == 1], labels).mean() if any(taken) else 0
        )

    def both(taken: np.ndarray) -> list[float]:
        model = GaussianNB().fit(known[:, taken == 1], labels)
        return [accuracy(taken), model.score(unseen[:, taken == 1], truth)]

    theirs = SequentialFeatureSelector(GaussianNB()).fit(known, labels).get_support()
    tries, asked = sum(range(size, size - theirs.sum(), -1)), set()
    with jaxlo.Search(size, seed=seed, batch=True, remember=True) as search:
        while len(asked) < tries:
            batch = list(map(tuple, search.ask()))
            asked.update(batch[: tries - len(asked)])
            search.tell(
                [accuracy(np.array(taken)) if taken in asked else -np.inf for taken in batch]
            )
    return [tries, *both(theirs), *both(search.result().best_solution[0])]
