"""The HDF5 formats. docs/formats.md describes them."""
