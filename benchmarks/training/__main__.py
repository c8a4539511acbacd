"""Worker processes cannot import a package's `__main__`, so the work lies in `tables`."""

from .tables import main

if __name__ == "__main__":
    main()
