site_name: hmpc
site_description: Hierarchical model predictive control for storage and power networks
use_directory_urls: false # so that site/index.html also works without a server
strict: true
validation: { omitted_files: warn, absolute_links: warn, unrecognized_links: warn, anchors: warn }

theme:
  name: material
  font: false
  features: [navigation.sections, navigation.footer, content.code.copy]

markdown_extensions:
  - tables
  - pymdownx.highlight
  - pymdownx.superfences
  - pymdownx.snippets: { check_paths: true }
  - toc: { permalink: true, toc_depth: 3 }

plugins:
  - search
  - mkdocstrings:
      handlers:
        python:
          paths: [.]
          options:
            heading_level: 3
            show_root_heading: true
            show_source: false
            show_bases: false
            members_order: source
            merge_init_into_class: true
            docstring_section_style: list
            filters: ["!^_"]

nav:
  - index.md
  - tutorial.md
  - concepts.md
  - choosing.md
  - How to:
      - runs.md
      - embedding.md
      - street.md
      - nonlinear.md
      - fmu.md
      - studies.md
      - comparing.md
      - notebooks.md
      - live.md
      - adapters.md
      - extending.md
      - schemes.md
  - Reference:
      - scenarios.md
      - plants.md
      - libraries.md
      - commitment.md
      - voltages.md
      - cases.md
      - series.md
      - site.md
      - frequency.md
      - neighbourhood.md
      - models.md
      - systems.md
      - network.md
      - timing.md
      - outputs.md
      - protocol.md
      - qp.md
      - api.md
  - Background:
      - method.md
      - supervisors.md
      - sharing.md
      - multigrid.md
      - certificates.md
      - benchmarks.md
  - The project:
      - Changelog: changelog.md
      - architecture.md
      - development.md
