"""Libraries that a bare machine lacks. A test that uses one is skipped there, and no other."""

import pytest

LIBRARIES = {"cvxpy", "pandas", "polars", "proxtorch", "matplotlib", "lightning"}
LIBRARIES |= {"statsmodels", "tokenizers", "torchvision", "transformers"}


class ImportedOnUse:
    def __init__(self, name):
        self._name = name

    def __getattr__(self, attribute):
        if attribute.startswith("_"):  # pytest looks for its marks on every global.
            raise AttributeError(attribute)
        return getattr(pytest.importorskip(self._name), attribute)


cp = ImportedOnUse("cvxpy")
pd = ImportedOnUse("pandas")
