"""The check of a GPU. It needs no network and no installation: see `__main__.py`."""
