"""The package's version, in a file that can be read without importing torch."""

__version__ = '0.2.0'
