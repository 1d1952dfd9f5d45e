# `make docs` builds the pages, the notebooks and the reference into build/docs.
site_name: torchura
docs_dir: ..
site_dir: ../../build/docs
use_directory_urls: false  # so that the pages open from the disk
exclude_docs: |
  site/*
  !site/style.css
hooks: [pages.py, reference.py, offline.py]
extra_css: [site/style.css]
extra:
  polyfills: [assets/iframe-worker.js]  # offline.py writes it; by any other name the theme adds one from a CDN

theme:
  name: material
  font: false
  features: [navigation.sections, navigation.footer, content.code.copy]

validation:
  omitted_files: warn
  absolute_links: warn
  unrecognized_links: warn
  anchors: warn

not_in_nav: source/

markdown_extensions:
  - pymdownx.arithmatex: {generic: true}
  - pymdownx.highlight
  - pymdownx.superfences
  - toc: {permalink: true}

plugins:
  - search
  - offline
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
            separate_signature: true
            line_length: 90
            merge_init_into_class: true
            members_order: source
            docstring_section_style: list
            docstring_options: {warnings: false}

nav:  # reference.py puts the API reference before the last section
  - Home: index.md
  - how-it-works.md
  - Tasks:
      - activity-detection.md
      - layers.md
      - Your own denoiser: extending.md
      - training.md
      - Directions of channels: directions.md
      - traffic.md
      - embedding.md
      - learned-pilots.md
      - own-data.md
      - rare-errors.md
      - messages.md
      - prach.md
      - evaluating.md
      - studies.md
      - clusters.md
  - Notebooks:
      - From a network to a curve: notebooks/first_curve.py
      - Train and move a denoiser: notebooks/train_and_transfer.py
      - Learned pilots and a broken recording: notebooks/pilots_and_recordings.py
      - Rare errors and long messages: notebooks/rare_errors_and_messages.py
      - The 5G PRACH: notebooks/prach.py
  - Look up:
      - model.md
      - channels.md
      - multipath.md
      - detectors.md
      - theory.md
      - configuration.md
      - troubleshooting.md
  - Evidence:
      - validation.md
      - paper.md
      - benchmarks.md
  - Contributing:
      - architecture.md
      - contributing/numerical-methods.md
