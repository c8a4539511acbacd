"""The experiments of Latafat, Themelis and Patrinos: `python -m benchmarks.paper`."""
