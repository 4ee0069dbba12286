"""The release. It has a module of its own so that saved fits can record it without importing the whole package."""

__version__ = "0.3.0"
