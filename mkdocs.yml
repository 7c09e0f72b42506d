site_name: aoadmm
site_description: Fast constrained matrix and tensor factorization by AO-ADMM
site_dir: build/site
strict: true
theme:
  name: readthedocs
hooks:
  - docs/hooks.py
exclude_docs: |
  /hooks.py
  __pycache__/
validation:
  omitted_files: warn
  absolute_links: warn
  unrecognized_links: warn
  anchors: warn

nav:
  - Home: index.md
  - Using it:
      - guide.md
      - results.md
      - constraints.md
      - losses.md
      - coupled.md
      - tucker.md
      - fluorescence.md
      - images.md
      - parafac2.md
      - sparse.md
      - large-data.md
      - devices.md
      - from-tensorly.md
      - command-line.md
      - files.md
      - performance.md
  - Reference:
      - api.md
      - reference.md
  - Contributing:
      - CONTRIBUTING.md
      - structure.md

plugins:
  - search
  - mkdocstrings:
      handlers:
        python:
          paths: [.]
          options:
            docstring_style: numpy
            docstring_section_style: list
            docstring_options:
              warn_missing_types: false
            filters: ["!^_"]
            merge_init_into_class: true
            separate_signature: true
            show_root_heading: true
            show_source: false
