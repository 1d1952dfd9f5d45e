# `make docs` builds the pages, the notebooks and the reference into build/docs.
site_name: torchura
docs_dir: ..
site_dir: ../../build/docs
use_directory_urls: false  # so that the pages open from the disk
exclude_docs: site/
hooks: [pages.py]

theme:
  name: material
  font: false
  features: [navigation.sections, content.code.copy]

validation:
  omitted_files: warn
  absolute_links: warn
  unrecognized_links: warn
  anchors: warn

not_in_nav: source/

markdown_extensions:
  - pymdownx.highlight
  - pymdownx.superfences
  - toc: {permalink: true}

plugins:
  - search
  - mkdocs-jupyter:
      include: ["*notebooks/*.py"]
      execute: true
      allow_errors: false
      cache: false
      include_requirejs: false
      custom_mathjax_url: " "
  - mkdocstrings:
      handlers:
        python:
          paths: [../..]
          options:
            extensions: [docstrings.py]
            heading_level: 2
            show_root_heading: true
            show_root_full_path: false
            show_source: false
            merge_init_into_class: true
            members_order: source
            docstring_section_style: list
            docstring_options: {warnings: false}

nav:
  - Home: index.md
  - Notebooks:
      - From a network to a curve: notebooks/first_curve.py
      - Train and move a denoiser: notebooks/train_and_transfer.py
      - The 5G PRACH: notebooks/prach.py
  - The model:
      - model.md
      - channels.md
      - multipath.md
      - prach.md
  - Using it:
      - detectors.md
      - evaluating.md
      - studies.md
      - training.md
      - own-data.md
      - extending.md
      - clusters.md
      - troubleshooting.md
  - Background:
      - theory.md
      - paper.md
      - benchmarks.md
      - architecture.md
  - Reference:
      - configuration.md
      - torchura: reference/torchura.md
      - torchura.scenarios: reference/scenarios.md
      - torchura.theory: reference/theory.md
      - torchura.training: reference/training.md
