site_name: torch_adapg
strict: true
exclude_docs: "*.py"
hooks: [docs/hooks.py]
theme:
  name: material
  font: false  # The site loads nothing from elsewhere.
  features: [content.code.copy, navigation.footer, navigation.indexes]
markdown_extensions:
  - md_in_html
  - pymdownx.highlight
  - pymdownx.superfences
  - tables
  - toc: { permalink: true }
validation:
  anchors: warn
  omitted_files: warn
  unrecognized_links: warn
plugins:
  - search
  - mkdocstrings:
      handlers:
        python:
          options:
            extensions: [docs/hooks.py:CompletedDocstrings]
            docstring_options: { warn_unknown_params: false, warn_missing_types: false }
            show_root_heading: true
            show_root_full_path: false
            show_source: false
            show_bases: false
            merge_init_into_class: true
            separate_signature: true
            docstring_section_style: list
            filters: ["!^_"]
nav:
  - Home: index.md
  - install.md
  - tutorial.md
  - How-to guides:
      - guides/from-adamw.md
      - guides/from-scikit-learn.md
      - guides/from-glmnet.md
      - guides/networks.md
      - guides/pruning.md
      - guides/prox.md
      - guides/solve.md
      - guides/recipes.md
      - guides/adaama.md
      - guides/estimators.md
      - guides/checkpoints.md
      - guides/devices.md
      - guides/distributed.md
      - guides/troubleshooting.md
      - guides/upgrading.md
  - Gallery: gallery/index.md
  - Explanations:
      - explanations/choice.md
      - explanations/algorithms.md
      - explanations/minibatch.md
      - explanations/pruning.md
      - explanations/primal-dual.md
      - explanations/second-order.md
      - explanations/stopping.md
      - explanations/estimators.md
      - explanations/kernels.md
      - benchmarks.md
      - paper.md
      - architecture.md
  - Reference:
      - reference/optimizers.md
      - reference/solving.md
      - reference/pruning.md
      - reference/prox.md
      - reference/operators.md
      - reference/estimators.md
      - reference/support.md
  - contributing.md
