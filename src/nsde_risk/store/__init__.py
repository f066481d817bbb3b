"""The saved model, and the adapters for its earlier formats.

``saved`` is the model in memory, and ``model`` its folder on disk. ``packing`` turns the one into
the other's manifest and arrays. ``docs/reference/model-format.md`` describes the layout.
"""
