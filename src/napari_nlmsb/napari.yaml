name: napari-nlmsb
display_name: NLM-SB
categories: [Image Processing]
contributions:
  commands:
    - id: napari-nlmsb.denoise
      title: NLM-SB Denoise
      python_name: napari_nlmsb.widgets._docks:DenoiseDock
    - id: napari-nlmsb.two_stage
      title: Two-Stage Denoise
      python_name: napari_nlmsb.widgets._docks:TwoStageDock
    - id: napari-nlmsb.spectrum
      title: Spectrum Viewer
      python_name: napari_nlmsb.widgets._docks:SpectrumDock
    - id: napari-nlmsb.files
      title: Denoise Files
      python_name: napari_nlmsb.widgets._docks:FilesDock
    - id: napari-nlmsb.add_noise
      title: Add Noise
      python_name: napari_nlmsb.widgets._docks:AddNoiseDock
    - id: napari-nlmsb.read
      title: Open a microscope's file
      python_name: napari_nlmsb.layers._opening:get_reader
    - id: napari-nlmsb.write_ome_tiff
      title: Save as OME-TIFF
      python_name: napari_nlmsb.layers._saving:write_layers
    - id: napari-nlmsb.write_imagej
      title: Save as ImageJ TIFF
      python_name: napari_nlmsb.layers._saving:write_layers
    - id: napari-nlmsb.write_ome_zarr
      title: Save as OME-Zarr
      python_name: napari_nlmsb.layers._saving:write_layers
    - id: napari-nlmsb.sample_filaments_and_spots
      title: Open the sample of filaments and spots
      python_name: napari_nlmsb._samples:filaments_and_spots
    - id: napari-nlmsb.sample_cell
      title: Open the cell sample
      python_name: napari_nlmsb._samples:cell
    - id: napari-nlmsb.sample_camera
      title: Open the camera sample
      python_name: napari_nlmsb._samples:camera
    - id: napari-nlmsb.sample_immunohistochemistry
      title: Open the immunohistochemistry sample
      python_name: napari_nlmsb._samples:immunohistochemistry
    - id: napari-nlmsb.sample_retina
      title: Open the retina sample
      python_name: napari_nlmsb._samples:retina
    - id: napari-nlmsb.sample_fluorescence_volume
      title: Open the fluorescence volume sample
      python_name: napari_nlmsb._samples:fluorescence_volume
    - id: napari-nlmsb.sample_calcium_movie
      title: Open the calcium movie sample
      python_name: napari_nlmsb._samples:calcium_movie
  widgets:
    - command: napari-nlmsb.denoise
      display_name: NLM-SB Denoise
    - command: napari-nlmsb.files
      display_name: Denoise Files
    - command: napari-nlmsb.two_stage
      display_name: Two-Stage Denoise
    - command: napari-nlmsb.spectrum
      display_name: Spectrum Viewer
    - command: napari-nlmsb.add_noise
      display_name: Add Noise
  readers:
    # Not plain TIFF, PNG or JPEG: napari would then ask each time which reader to use.
    - command: napari-nlmsb.read
      accepts_directories: true
      filename_patterns: [
        "*.czi", "*.nd2", "*.lif", "*.dv", "*.r3d", "*.lsm", "*.stk",
        "*.ome.tif", "*.ome.tiff", "*.ome.btf", "*.ome.tf2", "*.ome.tf8", "*.ome", "*.zarr",
        "*.mrc", "*.mrc.gz", "*.mrc.bz2", "*.mrcs", "*.mrcs.gz", "*.mrcs.bz2",
        "*.map", "*.map.gz", "*.map.bz2", "*.rec", "*.rec.gz", "*.rec.bz2",
        "*.st", "*.st.gz", "*.st.bz2", "*.ali", "*.ali.gz", "*.ali.bz2",
      ]
  writers:
    # npe2 takes the first writer that fits, and tries those with fewer layer types first. The
    # optional second type, which we refuse, puts ours after napari's own, in whatever order the
    # plugins were found.
    - command: napari-nlmsb.write_ome_tiff
      display_name: OME-TIFF
      layer_types: [image+, "tracks?"]
      filename_extensions: [.ome.tif, .ome.tiff]
    - command: napari-nlmsb.write_imagej
      display_name: ImageJ TIFF
      layer_types: [image+, "tracks?"]
      filename_extensions: [.tif, .tiff]
    - command: napari-nlmsb.write_ome_zarr
      display_name: OME-Zarr
      layer_types: [image+, "tracks?"]
      filename_extensions: [.ome.zarr, .zarr]
  sample_data:
    - command: napari-nlmsb.sample_filaments_and_spots
      key: filaments_and_spots
      display_name: Filaments and spots (generated, noisy)
    - command: napari-nlmsb.sample_cell
      key: cell
      display_name: Cell
    - command: napari-nlmsb.sample_camera
      key: camera
      display_name: Camera
    - command: napari-nlmsb.sample_immunohistochemistry
      key: immunohistochemistry
      display_name: Immunohistochemistry (RGB)
    - command: napari-nlmsb.sample_retina
      key: retina
      display_name: Retina (RGB)
    - command: napari-nlmsb.sample_fluorescence_volume
      key: fluorescence_volume
      display_name: Fluorescence volume (generated, noisy)
    - command: napari-nlmsb.sample_calcium_movie
      key: calcium_movie
      display_name: Calcium movie (generated, noisy)
  menus:
    napari/layers/filter:
      - command: napari-nlmsb.denoise
        group: nlmsb@1
      - command: napari-nlmsb.files
        group: nlmsb@2
      - command: napari-nlmsb.two_stage
        group: nlmsb@3
      - command: napari-nlmsb.spectrum
        group: nlmsb@4
      - command: napari-nlmsb.add_noise
        group: nlmsb@5
