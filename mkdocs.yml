site_name: napari-nlmsb
theme:
  name: readthedocs
  highlightjs: false
nav:
  - Guide:
      - First steps: index.md
      - Should I use this on my data?: your-data.md
      - In napari: napari.md
      - Stacks and movies: stacks.md
      - Measuring after denoising: measurements.md
      - Troubleshooting: troubleshooting.md
      - Python and batches: python.md
  - Reference:
      - File formats: formats.md
      - Settings: settings.md
      - Python reference: api.md
      - Upgrading: changes.md
  - Background:
      - The method: method.md
      - Benchmarks: benchmarks.md
      - The paper's experiments: paper.md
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
