site_name: rph
use_directory_urls: false

theme:
  name: material
  font: false
  features: [navigation.sections, content.code.copy, search.highlight]

markdown_extensions:
  - pymdownx.superfences

plugins:
  - search
  - mkdocstrings:
      handlers:
        python:
          paths: [python]
          options:
            heading_level: 3
            show_root_heading: true
            show_source: false
            show_bases: false
            inherited_members: true
            members_order: source
            show_labels: false
            separate_signature: true
            docstring_section_style: list
            filters: ["!^_"]

validation:
  omitted_files: warn
  unrecognized_links: warn
  anchors: warn

nav:
  - index.md
  - Tutorials:
      - tutorials/first-problem.md
      - tutorials/reservoir.md
      - tutorials/water-values.md
  - Guides:
      - guides/modelling.md
      - guides/trees.md
      - guides/stagewise.md
      - guides/dependent-noise.md
      - guides/pyomo.md
      - guides/pypsa.md
      - guides/linopy.md
      - guides/results.md
      - guides/prices.md
      - guides/warm-starts.md
      - guides/risk.md
      - guides/across.md
      - guides/integers.md
      - guides/analysis.md
      - guides/simulation.md
      - guides/oracles.md
      - guides/cluster.md
      - guides/troubleshooting.md
      - guides/migration.md
  - Reference:
      - reference/api.md
      - reference/cli.md
      - reference/smps.md
      - reference/stagewise-files.md
      - reference/instances.md
      - reference/glossary.md
  - How it works:
      - how-it-works/accuracy.md
      - how-it-works/hedging.md
      - how-it-works/benders.md
      - how-it-works/sddp.md
      - how-it-works/sddp-stages.md
      - how-it-works/interior.md
      - how-it-works/expectations.md
      - how-it-works/chance.md
      - how-it-works/race.md
      - how-it-works/performance.md
      - how-it-works/paper.md
      - how-it-works/architecture.md
