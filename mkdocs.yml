site_name: certify
site_description: Proves the region of attraction of a learned controller, for the loop that is really deployed.
use_directory_urls: false  # so that the built site also opens from disk

theme:
  name: material
  font: false  # nothing is fetched from elsewhere
  features: [content.code.copy, navigation.sections, navigation.footer]
  palette:
    - media: "(prefers-color-scheme: light)"
      scheme: default
      primary: blue grey
    - media: "(prefers-color-scheme: dark)"
      scheme: slate
      primary: blue grey

markdown_extensions:
  - tables
  - pymdownx.highlight
  - pymdownx.superfences
  - toc:
      permalink: true
      toc_depth: 3

validation:
  omitted_files: warn
  anchors: warn
  unrecognized_links: warn

plugins:
  - search
  - mkdocstrings:
      handlers:
        python:
          options:
            filters: ["!^_"]
            show_if_no_docstring: true
            members_order: source
            preload_modules: [adapters, solvers]
            heading_level: 3
            show_root_heading: true
            show_root_full_path: false
            show_source: false
            show_bases: false
            docstring_section_style: list
            docstring_options:
              warn_missing_types: false

nav:
  - Home: index.md
  - Tutorial: tutorial.md
  - How-to:
      - Grow a region: growing.md
      - Bring your own controller: controllers.md
      - Prove the deployed loop: deployed.md
      - Prove the loop on a clock: firmware.md
      - Meet timed requirements: reach.md
      - Simulate: simulating.md
      - After unknown: unknown.md
      - Gate a repository: gate.md
      - Repair a refuted model: retraining.md
      - Train by policy iteration: training.md
      - Prove a loop of many states: many-states.md
      - Run long proofs: long-runs.md
  - Reference:
      - Checking: checking.md
      - System files: systems.md
      - Models: models.md
      - Python: python.md
      - Certificates: certificates.md
      - Solvers: solvers.md
      - Benchmarks and platforms: benchmarks.md
      - Glossary: glossary.md
  - Theory:
      - What is proved: guarantee.md
      - Convergence: convergence.md
      - Why the bounds hold: soundness.md
      - The trusted code: trusted-code.md
