site_name: torch_adapg
strict: true
theme: readthedocs
markdown_extensions:
  - tables
validation:
  anchors: warn
plugins:
  - search
  - mkdocstrings:
      handlers:
        python:
          options:
            show_root_heading: true
            show_root_full_path: false
            show_source: false
            show_bases: false
            merge_init_into_class: true
            heading_level: 3
            filters: ["!^_"]
nav:
  - index.md
  - solve.md
  - algorithms.md
  - prox.md
  - adaama.md
  - estimators.md
  - networks.md
  - pruning.md
  - pytorch.md
  - benchmarks.md
  - paper.md
  - troubleshooting.md
  - architecture.md
  - api.md
