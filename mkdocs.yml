site_name: lsos_jax
theme:
  name: material
  font: false
  features: [content.code.copy]
validation:
  omitted_files: warn
  anchors: warn
markdown_extensions: [pymdownx.highlight, pymdownx.superfences]
plugins:
  - search
  - mkdocstrings:
      handlers:
        python:
          options:
            heading_level: 3
            show_root_heading: true
            show_root_full_path: false
            show_source: false
            show_bases: false
            show_if_no_docstring: true
            separate_signature: true
            show_signature_annotations: true
            members_order: source
            filters: ["!^_"]
nav:
  - index.md
  - Using it: [reference.md, stopping.md, penalties.md, terms.md, residuals.md, derivatives.md, standard-errors.md, optax.md, long-runs.md, disk.md, devices.md, limits.md]
  - Switching: [migrating.md, upgrading.md]
  - Methods: [auto.md, method.md, parts.md]
  - Measurements: [speed.md, results.md, experiments.md]
  - api.md
  - contributing.md
