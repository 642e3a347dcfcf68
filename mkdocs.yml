site_name: levyfbsde
site_description: Simulate Lévy-driven SDEs and solve forward-backward SDEs with jumps
site_dir: build/site
exclude_docs: /site/*.py
hooks: [docs/site/hooks.py]
extra_css: [site/style.css]
watch: [python, examples]

nav:
  - Gallery:
      - index.md
      - gallery/calibration.md
      - gallery/quant.md
      - gallery/autocallable.md
      - gallery/bates.md
      - gallery/swaption.md
      - gallery/researcher.md
      - gallery/actuary.md
      - gallery/control.md
      - gallery/embedder.md
      - gallery/cluster.md
      - gallery/basket.md
      - gallery/indifference.md
      - gallery/swing.md
      - gallery/storage.md
      - gallery/exposure.md
  - Start: [installing.md, getting-started.md]
  - Describe a model: [measures.md, distributions.md, coefficients.md, jumps.md, boundaries.md]
  - Simulate: [simulation.md, steps.md, expectation.md, sampling.md]
  - Solve: [schemes.md, errors.md, dimensions.md, systems.md, control.md, sensitivities.md]
  - Deploy: [scaling.md, cpp.md]
  - Theory and evidence: [method.md, assumptions.md, convergence.md, performance.md]
  - Reference: [api.md, glossary.md, reference.md]
  - Development: [architecture.md, internals/forward.md, internals/backward.md, internals/search.md, internals/sensitivities.md, repository/CONTRIBUTING.md]

not_in_nav: /repository/

validation:
  omitted_files: warn
  unrecognized_links: warn
  anchors: warn

theme:
  name: material
  font: false
  icon: { logo: material/chart-timeline-variant }
  features: [content.code.copy, navigation.footer, navigation.indexes, navigation.sections, search.highlight]
  palette:
    - media: "(prefers-color-scheme: light)"
      scheme: default
    - media: "(prefers-color-scheme: dark)"
      scheme: slate

markdown_extensions:
  - pymdownx.arithmatex: { generic: true }
  - pymdownx.superfences:
      custom_fences:
        - name: math
          class: arithmatex
          format: !!python/object/apply:pymdownx.arithmatex.arithmatex_fenced_format { kwds: { mode: generic } }
  - toc:
      permalink: true
      slugify: !!python/object/apply:pymdownx.slugs.slugify { kwds: { case: lower } } # as on GitHub

plugins:
  - search: { separator: '[\s\-,.=()]+' }
  - mkdocstrings:
      handlers:
        python:
          paths: [python]
          options:
            allow_inspection: false # the sources are read, so the site needs no build of the core
            docstring_style: numpy
            docstring_section_style: list
            docstring_options: { warnings: false }
            filters: ["!^_"]
            heading_level: 2
            line_length: 100
            members_order: source
            merge_init_into_class: true
            separate_signature: true
            show_bases: false
            show_labels: false
            show_root_full_path: false
            show_root_heading: true
            show_source: false
