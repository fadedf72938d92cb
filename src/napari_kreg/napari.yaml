name: napari-kreg
display_name: Kernel restoration
