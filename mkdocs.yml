site_name: trackfit
site_description: Maximum-likelihood track fits for silicon strip detectors
use_directory_urls: false # so that the built site opens from a disk
exclude_docs: |
  *.py
  __pycache__/
hooks: [docs/mathml.py]
extra_css: [style.css]
validation: { omitted_files: warn, absolute_links: warn, unrecognized_links: warn, anchors: warn }

theme:
  name: material
  font: false # nothing is fetched from elsewhere
  features: [navigation.sections, navigation.footer, content.code.copy]

markdown_extensions:
  - tables
  - pymdownx.highlight
  - pymdownx.superfences
  - pymdownx.arithmatex: { generic: true }
  - toc:
      permalink: true
      slugify: !!python/object/apply:pymdownx.slugs.slugify { kwds: { case: lower } }

plugins:
  - search
  - mkdocstrings:
      handlers:
        python:
          options:
            docstring_options: { warn_missing_types: false }
            docstring_section_style: list
            heading_level: 3
            separate_signature: true
            show_root_heading: true
            show_source: false

nav:
  - index.md
  - Tutorials:
      - why.md
      - tutorial.md
  - How-to guides:
      - import.md
      - simulation.md
      - calibration.md
      - alignment.md
      - fitting.md
      - finding.md
      - results.md
      - spectrometers.md
      - targets.md
      - batch.md
      - library.md
      - other-tools.md
      - messages.md
  - Explanation:
      - method.md
      - likelihoods.md
      - trajectories.md
      - distributions.md
      - derivation.md
      - studies.md
      - validation.md
      - speed.md
  - Reference:
      - reference.md
      - api.md
      - detector.md
      - files.md
      - import-tables.md
      - import-events.md
      - import-signals.md
      - import-programs.md
      - import-options.md
      - glossary.md
