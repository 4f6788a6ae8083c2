site_name: jaxts
site_description: Exact likelihood inference for linear time series, as pure JAX functions
theme:
  name: material
  font: false
nav:
  - Guide: index.md
  - Models: models.md
  - State-space models: state-space.md
  - Volatility and risk: volatility.md
  - Your own model: own-model.md
  - Estimation: estimation.md
  - Many series together: pooling.md
  - Statuses: statuses.md
  - Choosing and testing: selection.md
  - Better forecasts: forecasts.md
  - Data and frames: data.md
  - From R, statsmodels and cuML: translation.md
  - JAX: jax.md
  - GPUs: gpu.md
  - Scaling out: scaling.md
  - Saved fits: saving.md
  - Compilation and fast paths: speed.md
  - Performance: performance.md
  - Limits: limits.md
  - Reference: reference.md
  - Development: development.md
validation:
  omitted_files: warn
  anchors: warn
markdown_extensions:
  - pymdownx.superfences
  - toc:
      toc_depth: 3
plugins:
  - search
  - mkdocstrings:
      handlers:
        python:
          options:
            filters: ["!^_", "!^of$", "!^of_fit$"]
            heading_level: 3
            members_order: source
            separate_signature: true
            show_root_full_path: false
            show_root_heading: true
            show_source: false
            docstring_options:
              warn_missing_types: false
              warn_unknown_params: true
