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
  - Guide:
      - guide/first-fit.md
      - guide/data.md
      - guide/followup.md
      - guide/observational.md
      - guide/clusters.md
      - guide/paired.md
      - guide/survival.md
      - guide/onset.md
      - guide/deaths.md
      - guide/exploring.md
      - guide/scikit-fda.md
      - guide/reporting.md
      - guide/when.md
  - Reference:
      - reference/formulas.md
      - reference/data.md
      - reference/followup.md
      - reference/designs.md
      - reference/within.md
      - reference/predictors.md
      - reference/survival.md
      - reference/onset.md
      - reference/deaths.md
      - reference/exploring.md
      - reference/inference.md
      - reference/learners.md
      - reference/reporting.md
      - reference/method.md
      - reference/constants.md
      - reference/api.md
      - reference/functions.md
      - reference/upgrading.md
  - Evidence:
      - evidence/coverage.md
      - evidence/performance.md
      - evidence/paper.md
      - evidence/neighbours.md
  - architecture.md
