"""`BoxFilter`, where guided_filter_pytorch has it."""

from .guided_filter import BoxFilter

__all__ = ["BoxFilter"]
