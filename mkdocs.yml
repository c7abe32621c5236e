site_name: gridclear
site_description: Local energy markets on distribution feeders, judged by AC power flow
site_dir: build/site
strict: true
use_directory_urls: false

theme:
  name: material
  font: false
  palette:
    primary: blue grey
  features: [navigation.tabs, navigation.sections, search.highlight, content.code.copy]
extra_css: [assets/tables.css]
extra_javascript: [assets/search-flags.js]

plugins: [search]
hooks: [docgen/hooks.py]

validation:
  omitted_files: warn
  absolute_links: warn
  unrecognized_links: warn
  anchors: warn
not_in_nav: /cases/data/SOURCES.md

markdown_extensions:
  - toc:
      permalink: true
  - pymdownx.highlight
  - pymdownx.superfences

nav:
  - Home: index.md
  - Tutorials:
      - tutorials/planner.md
      - tutorials/researcher.md
  - How-to guides:
      - Feeders:
          - how-to/profiles.md
          - how-to/three-phase.md
          - how-to/opendss.md
          - how-to/pypsa.md
      - Schedules and limits:
          - how-to/repair.md
          - how-to/envelope-rules.md
          - how-to/issuing-limits.md
          - how-to/check-envelopes.md
          - how-to/hosting.md
          - how-to/regions.md
      - Studies:
          - how-to/comparing-mechanisms.md
          - how-to/own-mechanism.md
          - Simulation, PettingZoo and mosaik: how-to/simulate.md
          - how-to/sweeps.md
          - how-to/reproduce.md
  - Reference:
      - reference/command-line.md
      - reference/python-api.md
      - Case files, vehicles and heat pumps: reference/case-files.md
      - reference/case-keys.md
      - reference/feeders.md
      - reference/inverters.md
      - reference/input-files.md
      - reference/results.md
      - reference/limits.md
      - reference/benchmarks.md
      - reference/terms.md
      - reference/licences.md
  - Methods:
      - The judge:
          - methods/replay.md
          - methods/proof.md
          - methods/tap-changers.md
          - methods/own-violations.md
      - The optimiser:
          - methods/network-models.md
          - methods/regions.md
          - methods/margins.md
          - methods/uncertainty.md
          - methods/solvers.md
          - methods/negotiation.md
          - methods/settlement.md
      - Mechanisms:
          - Envelope trading and commitments: methods/mechanisms/envelope-trading.md
          - methods/mechanisms/double-auction.md
          - methods/mechanisms/dispatch.md
          - methods/mechanisms/energy-sharing.md
          - methods/mechanisms/vpp-bargaining.md
          - methods/mechanisms/microgrid-bargaining.md
          - methods/mechanisms/flexibility-trading.md
  - Project:
      - CHANGELOG.md
      - CONTRIBUTING.md
      - methods/architecture.md
