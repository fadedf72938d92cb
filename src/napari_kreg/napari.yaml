name: napari-kreg
display_name: Kernel restoration
categories: [Image Processing]
contributions:
  commands:
    - id: napari-kreg.restore
      title: Restore
      python_name: napari_kreg.plugin.widgets.restore:RestoreWidget
    - id: napari-kreg.inpaint
      title: Inpaint
      python_name: napari_kreg.plugin.widgets.inpaint:InpaintWidget
    - id: napari-kreg.denoise
      title: Denoise
      python_name: napari_kreg.plugin.widgets.denoise:DenoiseWidget
    - id: napari-kreg.deblur
      title: Deblur (deconvolution)
      python_name: napari_kreg.plugin.widgets.deblur:DeblurWidget
    - id: napari-kreg.superresolve
      title: Super-resolve
      python_name: napari_kreg.plugin.widgets.deblur:SuperResolveWidget
    - id: napari-kreg.destripe
      title: Destripe
      python_name: napari_kreg.plugin.widgets.destripe:DestripeWidget
    - id: napari-kreg.compare
      title: Compare
      python_name: napari_kreg.plugin.widgets.compare:CompareWidget
    - id: napari-kreg.degrade
      title: Degrade
      python_name: napari_kreg.plugin.widgets.degrade:DegradeWidget
    - id: napari-kreg.scratched_cell
      title: Scratched cell
      python_name: napari_kreg.plugin.samples:scratched_cell
    - id: napari-kreg.dusty_tissue
      title: Dusty tissue
      python_name: napari_kreg.plugin.samples:dusty_tissue
    - id: napari-kreg.soiled_slide
      title: Soiled slide
      python_name: napari_kreg.plugin.samples:soiled_slide
    - id: napari-kreg.faulty_camera
      title: Faulty camera
      python_name: napari_kreg.plugin.samples:faulty_camera
    - id: napari-kreg.blurred_tissue
      title: Blurred tissue
      python_name: napari_kreg.plugin.samples:blurred_tissue
    - id: napari-kreg.coarse_text
      title: Coarse text
      python_name: napari_kreg.plugin.samples:coarse_text
    - id: napari-kreg.streaked_cell
      title: Streaked cell
      python_name: napari_kreg.plugin.samples:streaked_cell
    - id: napari-kreg.striped_cell
      title: Striped cell
      python_name: napari_kreg.plugin.samples:striped_cell
    - id: napari-kreg.dim_time_lapse
      title: Dim time lapse
      python_name: napari_kreg.plugin.samples:dim_time_lapse
    - id: napari-kreg.bead_field
      title: Bead field
      python_name: napari_kreg.plugin.samples:bead_field
    - id: napari-kreg.read
      title: Open with pixel size, channels and optics
      python_name: napari_kreg.plugin.layers.reader:get_reader
    - id: napari-kreg.write
      title: Save with pixel size, channels and settings
      python_name: napari_kreg.plugin.widgets.writer:write_layers
  readers:
    - command: napari-kreg.read
      accepts_directories: true
      filename_patterns:
        ["*.tif", "*.tiff", "*.btf", "*.tf8", "*.tf2", "*.zarr", "*.png", "*.npy", "*.jpg", "*.jpeg",
         "*.czi", "*.nd2", "*.lif", "*.lsm", "*.stk", "*.svs", "*.ndpi", "*.scn", "*.bif",
         "*.qptiff", "*.gel", "*.mrc", "*.mrcs", "*.map", "*.rec", "*.st", "*.ali", "*.mrc.gz",
         "*.map.gz", "*.fits", "*.fit", "*.fts", "*.fits.gz", "*.h5", "*.hdf5", "*.hdf",
         "*.dv", "*.r3d", "*.sldy", "*.oib", "*.oif", "*.oir", "*.vsi", "*.ims", "*.zvi", "*.lei",
         "*.nd", "*.ics", "*.dm3", "*.dm4", "*.dcm", "*.nii", "*.obf", "*.msr", "*.sdt"]
  writers:
    - command: napari-kreg.write
      display_name: with pixel size
      # npe2 prefers the longer suffix, and then the writer with fewer kinds of layer. So napari's
      # own writer keeps every TIFF that it can write, unless this one is asked for.
      layer_types: ["image+", "labels*"]
      filename_extensions: [".tif", ".tiff", ".ome.zarr", ".zarr"]
  widgets:
    - command: napari-kreg.restore
      display_name: Restore
    - command: napari-kreg.inpaint
      display_name: Inpaint
    - command: napari-kreg.compare
      display_name: Compare
    - command: napari-kreg.denoise
      display_name: Denoise
    - command: napari-kreg.deblur
      display_name: Deblur
    - command: napari-kreg.superresolve
      display_name: Super-resolve
    - command: napari-kreg.destripe
      display_name: Destripe
    - command: napari-kreg.degrade
      display_name: Degrade
  sample_data:
    - command: napari-kreg.scratched_cell
      key: scratched_cell
      display_name: Scratched cell (Labels mask)
    - command: napari-kreg.dusty_tissue
      key: dusty_tissue
      display_name: Dusty tissue (Shapes mask)
    - command: napari-kreg.soiled_slide
      key: soiled_slide
      display_name: Simulated hairs, shadow and scale bar (wand)
    - command: napari-kreg.faulty_camera
      key: faulty_camera
      display_name: Faulty camera (find defects)
    - command: napari-kreg.blurred_tissue
      key: blurred_tissue
      display_name: Blurred tissue (deblur)
    - command: napari-kreg.coarse_text
      key: coarse_text
      display_name: Coarse text (super-resolve)
    - command: napari-kreg.streaked_cell
      key: streaked_cell
      display_name: Streaked cell (find defects)
    - command: napari-kreg.striped_cell
      key: striped_cell
      display_name: Striped cell (destripe)
    - command: napari-kreg.dim_time_lapse
      key: dim_time_lapse
      display_name: Dim time lapse (denoise with neighbouring frames)
    - command: napari-kreg.bead_field
      key: bead_field
      display_name: Bead field (PSF from beads)
  menus:
    napari/layers/filter:
      - command: napari-kreg.restore
      - command: napari-kreg.inpaint
      - command: napari-kreg.denoise
      - command: napari-kreg.deblur
      - command: napari-kreg.superresolve
      - command: napari-kreg.destripe
      - command: napari-kreg.degrade
    napari/layers/measure:
      - command: napari-kreg.compare
