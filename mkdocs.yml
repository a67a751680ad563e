# For Zensical, which reads this format. Run it as `python -m zensical`, so that it finds docs.bars.
site_name: fate
site_description: Doubly robust treatment effects on whole curves
site_dir: build/site

theme:
  font: false
  features: [content.code.copy, navigation.sections]

markdown_extensions:
  - docs.bars:Bars
  - pymdownx.highlight
  - pymdownx.superfences
  - toc: { permalink: true }

plugins:
  - search
  - mkdocstrings:
      handlers:
        python:
          paths: [.]
          options:
            docstring_style: numpy
            docstring_options: { warnings: false }
            docstring_section_style: list
            filters: ["!^_"]
            members_order: source
            separate_signature: true
            show_bases: false
            show_root_heading: true
            show_source: false

nav:
  - index.md
  - Using fate:
      - when.md
      - neighbours.md
      - formulas.md
      - data.md
      - followup.md
      - onset.md
      - deaths.md
      - survival.md
      - within.md
      - designs.md
      - predictors.md
      - inference.md
      - reporting.md
      - learners.md
      - upgrading.md
  - Method and evidence:
      - method.md
      - constants.md
      - coverage.md
      - performance.md
      - paper.md
  - Code:
      - api.md
      - reference.md
      - architecture.md
