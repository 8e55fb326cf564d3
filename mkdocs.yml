# `make docs` copies the pages to build/pages in the repository's own layout, so that each link
# works both there and on the site.
site_name: pmsym
site_description: Recover a chaotic map's parameter and orbit from its symbols, with PyMC
docs_dir: build/pages
site_dir: build/site
use_directory_urls: false
strict: true

validation:
  omitted_files: warn
  absolute_links: warn
  unrecognized_links: warn
  anchors: warn

theme:
  name: material
  font: false
  features: [content.code.copy, navigation.indexes, navigation.sections]

markdown_extensions:
  - pymdownx.highlight
  - pymdownx.superfences
  - toc: { permalink: true }

plugins:
  - search
  - mkdocs-jupyter: { execute: false, include: ["*.ipynb"], include_source: true, cache: false }
  - mkdocstrings:
      handlers:
        python:
          paths: [.]
          options:
            docstring_style: numpy
            # The distributions and the steps take their arguments through a base class.
            docstring_options: { warn_missing_types: false, warn_unknown_params: false }
            docstring_section_style: list
            heading_level: 3
            merge_init_into_class: true
            show_bases: false
            show_root_heading: true
            show_source: false

nav:
  - README.md
  - docs/start.md
  - A known map:
      - docs/paper.md
      - docs/data.md
      - docs/values.md
      - docs/maps.md
      - docs/models.md
      - docs/dynamics.md
  - A learned map:
      - docs/learned.md
      - docs/seasons.md
      - docs/waveforms.md
      - docs/several.md
  - Any fit:
      - docs/files.md
      - docs/times.md
      - docs/checks.md
      - docs/next.md
      - docs/batches.md
      - docs/saving.md
      - docs/testing.md
  - Notebooks:
      - notebooks/README.md
      - notebooks/1_first_posterior.ipynb
      - notebooks/2_the_paper.ipynb
      - notebooks/3_mixing_and_accuracy.ipynb
      - notebooks/4_your_own_model.ipynb
      - notebooks/5_measured_data.ipynb
      - notebooks/6_other_maps.ipynb
      - notebooks/7_ricker_counts.ipynb
      - notebooks/8_circuit_values.ipynb
      - notebooks/9_delayed_voles.ipynb
      - notebooks/10_learned_map.ipynb
      - notebooks/11_two_species.ipynb
  - Reference:
      - docs/reference.md
      - docs/api.md
  - Background:
      - docs/method.md
      - docs/validation.md
      - docs/benchmarks.md
  - Project:
      - CONTRIBUTING.md
      - pmsym/data/README.md
