site_name: jaxsplit
site_description: Rare-event probabilities by multilevel splitting, in JAX
strict: true
use_directory_urls: false
exclude_docs: "*.py"
validation:
  anchors: warn
  omitted_files: warn
theme:
  name: material
  font: false
  features: [navigation.sections, content.code.copy]
markdown_extensions:
  - pymdownx.highlight
  - pymdownx.superfences
  - toc: {permalink: true, toc_depth: 2}
plugins:
  - search
  - mkdocstrings:
      handlers:
        python:
          options:
            show_bases: false
            show_source: false
            show_root_toc_entry: false
            show_docstring_attributes: false
            docstring_section_style: list
            members_order: alphabetical
            docstring_options: {warn_missing_types: false, warn_unknown_params: false, returns_multiple_items: false, returns_named_value: false}
            filters: ["!^_"]
            extensions: [docs/reference.py]
nav:
  - index.md
  - concepts.md
  - Manual:
      - problems.md
      - questions.md
      - methods.md
      - kriging.md
      - results.md
      - kinetics.md
      - curves.md
      - networks.md
      - simulators.md
      - long-runs.md
      - placement.md
      - gradients.md
      - counting.md
      - lipschitz.md
  - Reference:
      - Overview: api.md
      - reference/jaxsplit.md
      - reference/inputs.md
      - reference/kernels.md
      - reference/placement.md
      - reference/plot.md
      - reference/models.md
  - Project:
      - benchmarks.md
      - large-models.md
      - architecture.md
      - contributing.md
      - bibliography.md
