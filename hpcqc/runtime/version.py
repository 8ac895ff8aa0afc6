"""The release number, in a module of its own so that the build can read it."""

__version__ = "0.3.0"
RELEASE = f"hpcqc {__version__}"  # as the files that we write name it
