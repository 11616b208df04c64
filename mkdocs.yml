site_name: jaxrq
site_description: Differentiable Rayleigh-quotient solvers for JAX

nav:
  - Getting started: index.md
  - Choosing a solver: choosing.md
  - Coming from SciPy: scipy.md
  - Problems:
      - Constrained Rayleigh quotients: crqopt.md
      - Trust regions: trust-region.md
      - Their solvers: constrained-solvers.md
      - Eigenpairs and subspaces: eigsh.md
      - Constrained eigenpairs: eigen-constraints.md
      - Singular triplets: svds.md
      - Factorisations: factorize.md
      - Eigenvector functions: eigenvector-functions.md
      - Quotients: quotients.md
      - Training networks: training.md
      - Optimizers: optimizers.md
      - minimize: minimize.md
      - Cuts: cuts.md
      - The command line: command-line.md
  - Common to all:
      - Operators: operators.md
      - Results, failures and remedies: results.md
      - Which method runs: methods.md
      - Batches: batches.md
      - Data sets of meshes or graphs: data-sets.md
      - Derivatives: derivatives.md
      - Derivatives of eigenpairs: eigen-derivatives.md
      - The first call: first-call.md
      - Many devices: devices.md
      - Your own operator or solver: extending.md
  - Reference:
      - API: api.md
      - Benchmarks: benchmarks.md
      - Benchmarks of the optimizers: benchmarks-training.md
      - Departures from the papers: departures.md
      - Architecture: architecture.md

exclude_docs: |
  docstrings.py
  __pycache__/

# --strict turns each of these into an error.
validation:
  omitted_files: warn
  absolute_links: warn
  unrecognized_links: warn
  anchors: warn

# Pages that link to files, and fonts of the reader's own, so that site/ reads without a server.
use_directory_urls: false

theme:
  name: material
  font: false
  features: [content.code.copy, navigation.sections]

markdown_extensions:
  - admonition
  - pymdownx.highlight
  - pymdownx.superfences
  - toc:
      permalink: true

plugins:
  - search
  - mkdocstrings:
      handlers:
        python:
          paths: [.]
          options:
            docstring_section_style: list
            docstring_options:
              warn_missing_types: false
            extensions: [docs/docstrings.py]
            filters: ["!^_"]
            heading_level: 3
            merge_init_into_class: true
            separate_signature: true
            show_bases: false
            show_root_heading: true
            show_source: false
