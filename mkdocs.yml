site_name: deepfp-jax
docs_dir: build/pages  # `make docs` fills it.
site_dir: build/site
use_directory_urls: false  # The site then opens from disk.
exclude_docs: __pycache__
theme:
  name: readthedocs
  highlightjs: false
  navigation_depth: 2
markdown_extensions:
  - pymdownx.highlight:
      noclasses: true
  - pymdownx.superfences
validation:
  omitted_files: warn
  absolute_links: warn
  unrecognized_links: warn
  anchors: warn
plugins:
  - search
  - mkdocstrings:
      handlers:
        python:
          paths: [.]
          options:
            heading_level: 3
            show_root_heading: true
            show_root_full_path: false
            show_source: false
            show_bases: false
            separate_signature: true
            merge_init_into_class: true
            docstring_section_style: list
            members: false
            docstring_options:
              warn_missing_types: false
nav:
  - Overview: README.md
  - Use:
      - docs/first-figure.md
      - docs/library.md
      - docs/matlab.md
      - docs/files.md
      - docs/sionna.md
      - docs/own-goals.md
      - docs/design.md
      - docs/conditions.md
      - docs/rate-targets.md
      - docs/joint-transmission.md
      - docs/uplink.md
      - docs/large-networks.md
      - docs/training.md
      - docs/adding-a-method.md
  - Methods and results:
      - docs/deepfp-plus.md
      - docs/how-to-choose.md
      - docs/performance.md
      - docs/paper/report.md
  - Look up:
      - docs/reference.md
      - docs/formats.md
  - Develop:
      - CONTRIBUTING.md
