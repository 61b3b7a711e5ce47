site_name: jopinf
site_description: Reduced-order models from simulation snapshots, by Nested Operator Inference in JAX
site_dir: build/site
use_directory_urls: false  # The site then also opens from the disk, without a server.
strict: true
validation:
  omitted_files: warn
  anchors: warn
exclude_docs: |
  *.py
  __pycache__/
hooks: [docs/mathml.py]
extra_css: [style.css]

theme:
  name: material
  font: false
  features: [navigation.sections, navigation.footer, content.code.copy]

markdown_extensions:
  - pymdownx.arithmatex: {generic: true}
  - pymdownx.highlight
  - pymdownx.superfences
  - toc: {permalink: true}

plugins:
  - search
  - mkdocstrings:
      handlers:
        python:
          options:
            members: false  # A page lists each public method, so that no internal one shows.
            show_root_heading: true
            show_source: false
            show_bases: false
            show_signature_annotations: false
            separate_signature: true
            merge_init_into_class: true
            docstring_section_style: list
            docstring_options: {returns_multiple_items: false, returns_named_value: false}

nav:
  - Home: index.md
  - Operator Inference and nesting: operator-inference.md
  - Tutorial: tutorial.md
  - Guides:
      - guides/reading-data.md
      - guides/command-line.md
      - guides/openfoam.md
      - guides/model-choice.md
      - guides/errors-and-warnings.md
      - guides/forms.md
      - guides/structure.md
      - guides/weights.md
      - guides/digital-twin.md
      - guides/linear-analysis.md
      - guides/gradients.md
      - guides/export.md
      - guides/faster-fits.md
      - guides/accelerators.md
      - guides/from-opinf.md
  - Benchmarks:
      - benchmarks/accuracy.md
      - benchmarks/speed.md
      - benchmarks/paper.md
  - Reference:
      - api.md
      - reference/data.md
      - reference/forms.md
      - reference/fitting.md
      - reference/rom.md
      - reference/results.md
      - reference/kernels.md
      - reference/plots.md
      - reference/defaults.md
      - reference/integration.md
      - reference/limits.md
      - reference/file-format.md
  - Contributing: contributing.md
