"""scikit-learn's scorers, called as its own cross-validated estimators call them."""

import copy
import inspect
from typing import Any

import numpy as np
from sklearn.metrics import check_scoring

UNSEEN_SCORE = -1e9  # A class that a fold never saw has no chance, and yet a finite score.


def read_scorer(estimator: Any, classes: np.ndarray | None) -> Any:
    """A metric is told the classes if it takes them, since a fold may lack some."""
    scoring = estimator.scoring
    if not (isinstance(scoring, str) or callable(scoring)):
        raise ValueError(f"scoring must be one name or one function, got {scoring!r}")
    scorer = copy.copy(check_scoring(estimator, scoring))
    # scikit-learn has no public way to add an argument, and reads these attributes itself.
    parts = getattr(scorer, "__dict__", {})
    if classes is not None and {"_score_func", "_kwargs"} <= parts.keys():
        taken = inspect.signature(parts["_score_func"]).parameters
        known = {"labels": classes}
        if len(classes) == 2 and 1 not in classes.tolist():
            known["pos_label"] = classes[1]
        parts["_kwargs"] = {key: known[key] for key in known.keys() & taken} | parts["_kwargs"]
    return scorer


def with_all_classes(results: dict[str, Any], classes: np.ndarray | None) -> dict[str, Any]:
    """The fitted attributes of a fold, with a row for each class that its training rows lack."""
    if classes is None or len(results["classes_"]) == len(classes):
        return results
    own = results["coef_"]
    seen = np.searchsorted(classes, results["classes_"])
    coef = np.zeros((len(classes), own.shape[1]))
    intercept = np.full(len(classes), UNSEEN_SCORE)
    intercept[seen] = 0  # Of two classes, only the second has a row.
    coef[seen[-len(own) :]] = own
    intercept[seen[-len(own) :]] = results["intercept_"]
    return results | {"coef_": coef, "intercept_": intercept, "classes_": classes}
