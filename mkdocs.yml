# `make docs` gathers the pages in build/manual, where their links to each other and to the notebooks still hold.
site_name: jaxqp
docs_dir: build/manual
site_dir: build/site
use_directory_urls: false
strict: true
theme: readthedocs
validation:
  anchors: warn
  omitted_files: warn
  unrecognized_links: warn
nav:
  - Home: README.md
  - Using jaxqp:
      - docs/recipes.md
      - docs/problems.md
      - docs/constraints.md
      - docs/solvers.md
      - docs/results.md
      - docs/proofs.md
      - docs/derivatives.md
      - docs/accelerators.md
      - docs/files.md
      - docs/migrating.md
  - Reference:
      - docs/api.md
      - docs/formats.md
      - docs/performance.md
      - docs/paper.md
      - CHANGELOG.md
  - Developing:
      - CONTRIBUTING.md
      - docs/architecture.md
      - scripts/README.md
      - scripts/reference/README.md
