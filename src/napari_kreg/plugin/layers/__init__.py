"""From napari layers to arrays and back, without Qt.

Layers belong to the GUI thread. The classes here copy what they need from a layer when they
are made, so that their slow methods can run in a worker while the layer is edited or deleted.
"""
