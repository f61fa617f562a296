site_name: jaxabc
site_description: Approximate Bayesian Computation in JAX
use_directory_urls: false
extra_css: [style.css]
theme:
  font: false
  icon: {logo: material/chart-bell-curve}
  features: [navigation.sections, navigation.footer, content.code.copy, search.highlight]
  palette:
    - media: "(prefers-color-scheme: light)"
      scheme: default
      primary: teal
      toggle: {icon: material/weather-night, name: Dark}
    - media: "(prefers-color-scheme: dark)"
      scheme: slate
      primary: teal
      toggle: {icon: material/weather-sunny, name: Light}
markdown_extensions:
  - attr_list
  - md_in_html
  - tables
  - pymdownx.highlight
  - pymdownx.superfences:
      custom_fences:
        - name: output
          class: output
          format: !!python/name:pymdownx.superfences.fence_code_format
  - toc: {permalink: true, toc_depth: 3}
plugins:
  - search
  - mkdocstrings:
      handlers:
        python:
          options:
            docstring_style: google
            docstring_section_style: list
            docstring_options: {warnings: false, returns_multiple_items: false}
            show_root_heading: true
            show_root_full_path: false
            show_source: false
            show_bases: false
            show_labels: false
            separate_signature: true
            line_length: 88
            members_order: source
            filters: ["!^_"]
nav:
  - Home: index.md
  - Tutorial: tutorial.md
  - Describe your model:
      - Write a simulator: simulators.md
      - Choose priors: priors.md
      - Compute summaries: summaries.md
      - Keep a Python simulator: python.md
      - Use NumPyro, SciPy or diffrax: other-libraries.md
      - Come from pyABC, ELFI or R: migrating.md
  - Fit it:
      - Start with infer: infer.md
      - Choose a sampler: samplers.md
      - Adjust, and learn summaries: adjustment.md
      - Fit many data sets: amortize.md
      - Choose among models: model-choice.md
      - Estimate a likelihood: sis.md
      - Write your own sampler: algorithms.md
  - Use the result:
      - Check it: checking.md
      - Read and reuse it: posteriors.md
      - Plot and export it: plots.md
  - Go large:
      - Sweep to disk: sweeps.md
      - Use GPUs and clusters: scale.md
  - Models:
      - All models: models.md
      - Several populations: populations.md
      - Epidemics and reactions: events.md
      - DNA sequences: sequences.md
      - Microsatellites: microsatellites.md
      - Proportions with zeros: simplex.md
      - Beside the papers: papers.md
  - Reference:
      - Command line: command-line.md
      - Files: files.md
      - API:
          - Overview: api.md
          - Models and data: reference/models.md
          - Samplers: reference/samplers.md
          - Results: reference/results.md
          - Checks and plots: reference/checks.md
          - Pieces: reference/pieces.md
          - Built-in models: reference/built-in.md
      - Benchmarks: benchmarks.md
      - Architecture: architecture.md
      - Contributing: contributing.md
