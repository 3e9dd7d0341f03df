site_name: pypsa-ocd
site_dir: build/site
strict: true
use_directory_urls: false # so that the pages also open as files
exclude_docs: "*.py"
hooks: [docs/hooks.py]
extra_css: [style.css]

validation:
  omitted_files: warn
  anchors: warn
  unrecognized_links: warn

theme:
  name: readthedocs
  highlightjs: false # it would be loaded from the network

markdown_extensions:
  - tables
  - toc: { permalink: true }
  - pymdownx.arithmatex: { generic: true }
  - pymdownx.highlight: { noclasses: true }
  - pymdownx.superfences

plugins:
  - search
  - mkdocstrings:
      handlers:
        python:
          options:
            docstring_style: numpy
            docstring_options: { warn_missing_types: false, warn_unknown_params: false }
            docstring_section_style: list
            heading_level: 3
            members_order: source
            merge_init_into_class: true
            separate_signature: true
            show_bases: false
            show_root_full_path: false
            show_root_heading: true
            show_source: false

nav:
  - Start: index.md
  - Tutorial: walkthrough.md
  - How do I:
      - Describe the uncertainty: scenarios.md
      - Give units reserve bids: bids.md
      - Split a grid into areas: areas.md
      - Clear one day of a solved year: solved-year.md
      - Compare with today's market: sequential.md
      - Value a project: worth.md
      - Plan a year: planning.md
      - Require reserve: requirements.md
      - Survive an outage: security.md
      - Guard against rare shortfalls: risk.md
      - Switch units on and off: commitment.md
      - Include losses: losses.md
      - Clear many days: horizon.md
      - Add my own constraints: own-constraints.md
      - Run on a cluster: distributed.md
      - Deal with a failed run: troubleshooting.md
  - Explanations:
      - The market: model.md
      - The schedule: schedule.md
      - The methods: methods.md
      - The paper: paper.md
      - Studies: studies.md
      - Performance: performance.md
      - Architecture: architecture.md
  - Reference:
      - Public names and options: reference.md
      - Functions and classes: api.md
      - The command line: command-line.md
      - Networks: networks.md
      - Results: results.md
      - Files: files.md
      - Messages: messages.md
      - Limits: limits.md
      - Glossary: glossary.md
