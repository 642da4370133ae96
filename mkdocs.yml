site_name: napari-nlmsb
theme:
  name: readthedocs
  highlightjs: false
nav:
  - Overview: index.md
  - First steps: first-steps.md
  - Saving, and whole folders: saving.md
  - Choosing a method and settings: choosing.md
  - How the noise is measured: noise.md
  - Seeing what the filter does: seeing.md
  - Stacks and odd pixels: stacks.md
  - Movies: movies.md
  - Recipes, batches and clusters: batches.md
  - File formats: formats.md
  - Measuring after denoising: measurements.md
  - The method and its limits: method.md
  - The paper's experiments: paper.md
  - Benchmarks: benchmarks.md
  - Settings: settings.md
  - Python reference: api.md
  - Map of the code: code.md
validation:
  omitted_files: warn
  unrecognized_links: warn
  anchors: warn
plugins:
  - search
  - mkdocstrings:
      handlers:
        python:
          paths: [src]
          options:
            docstring_style: numpy
            docstring_section_style: list
            show_root_heading: true
            show_root_full_path: false
            show_source: false
            members_order: source
            filters: ["!^_"]
            heading_level: 3
