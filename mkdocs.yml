site_name: jaxsurv
site_description: Survival models for clustered data and competing risks, on JAX

theme:
  name: material
  font: false
  features: [content.code.copy, navigation.sections, navigation.footer]

nav:
  - Home: index.md
  - Start:
      - getting-started.md
      - choosing-a-model.md
      - data.md
      - splitting.md
      - coming-from-r.md
  - Worked analyses:
      - trial-report.md
      - prognostic-model.md
  - Models:
      - curves.md
      - cox.md
      - frailty.md
      - cox-frailty.md
      - relationships.md
      - multistate.md
      - recurrent-events.md
      - missing-causes.md
      - missing-causes-further.md
      - cure.md
      - aft.md
      - two-stage.md
      - penalties.md
  - Your own methods:
      - own-likelihood.md
      - joint-models.md
      - fits-as-functions.md
      - likelihood-functions.md
      - estimating-equations.md
  - Working with fits:
      - predictions.md
      - standardisation.md
      - validation.md
      - pooling.md
      - inference.md
      - effects.md
      - tables-and-figures.md
      - saving.md
      - scikit-learn.md
      - process.md
      - gpu.md
      - command-line.md
  - Simulation:
      - methods-paper.md
      - sample-size.md
      - studies.md
      - generators.md
      - reproductions.md
  - Reference:
      - performance.md
      - architecture.md
      - api.md

validation:
  omitted_files: warn
  unrecognized_links: warn
  anchors: warn

hooks: [docs/site/hooks.py]
exclude_docs: |
  site/hooks.py
  __pycache__/

markdown_extensions:
  - tables
  - toc:
      permalink: true
      toc_depth: 3
  - pymdownx.highlight
  - pymdownx.superfences
  - pymdownx.arithmatex:
      generic: true

extra_javascript:
  - https://cdn.jsdelivr.net/npm/mathjax@3.2.2/es5/tex-chtml.js

plugins:
  - search
  - mkdocstrings:
      handlers:
        python:
          options:
            docstring_style: google
            docstring_section_style: list
            docstring_options: {warnings: false}
            filters: ["!^_"]
            heading_level: 3
            members_order: source
            separate_signature: true
            show_bases: false
            show_root_heading: true
            show_root_full_path: false
            show_source: false
