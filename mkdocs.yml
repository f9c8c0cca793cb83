# `make docs` builds the manual. Neither the build nor the site may use the network.
site_name: akmvar
site_description: Leave-cluster-out inference in huge fixed-effects designs
site_dir: build/site
use_directory_urls: false # so that the pages open from a folder, with no server
exclude_docs: |
  /hooks/
  /reference/performance.json
hooks: [docs/hooks/pages.py]

theme:
  name: material
  font: false # web fonts would be fetched
  features: [navigation.tabs, navigation.footer, content.code.copy]

validation:
  omitted_files: warn
  absolute_links: warn
  unrecognized_links: warn
  anchors: warn

markdown_extensions:
  - attr_list
  - mkdocs-click
  - pymdownx.highlight
  - pymdownx.superfences
  - toc:
      permalink: true
      # The anchors that GitHub makes, so that a link works in both places.
      slugify: !!python/object/apply:pymdownx.slugs.slugify {kwds: {case: lower}}

plugins:
  - search
  - mkdocstrings:
      handlers:
        python:
          paths: [.]
          options:
            extensions: [docs/hooks/docstrings.py]
            filters: public # what `__all__` names
            docstring_style: google
            docstring_options: {warn_unknown_params: false, warn_missing_types: false}
            docstring_section_style: list
            separate_signature: true
            show_signature_annotations: true
            show_root_toc_entry: false
            show_source: false
            show_docstring_modules: false

nav:
  - Home: index.md
  - Tutorial:
      - tutorial/wage-panel.md
  - How-to:
      - how-to/standard-errors.md
      - how-to/controls.md
      - how-to/more-effects.md
      - how-to/exhibits.md
      - how-to/results.md
      - how-to/stata.md
      - how-to/r.md
      - how-to/judge-designs.md
      - how-to/judge-paper.md
      - how-to/many-instruments.md
      - how-to/restrictions.md
      - how-to/twoway.md
      - how-to/quadratic-forms.md
      - how-to/simulate.md
      - how-to/scale.md
      - how-to/migrating.md
      - how-to/extend.md
  - Reference:
      - reference/commands.md
      - reference/functions.md
      - reference/input.md
      - reference/json.md
      - reference/exports.md
      - reference/warnings.md
      - reference/performance.md
      - reference/architecture.md
      - reference/glossary.md
      - reference/bibliography.md
  - Method: # docs/hooks/pages.py adds the simulations
      - method/estimators.md
      - method/sample.md
      - method/stayers.md
      - method/many-sets.md
      - method/standard-errors.md
      - method/exhibits.md
      - method/computation.md
      - method/leave-out-two-way.md
      - method/quadratic-forms.md
      - method/judge-designs.md
      - method/many-instruments.md
      - method/twoway.md
