"""A domain as one call sees it: on the call's device, with one row per instance."""

from .base import Face, Region, Response
from .binding import Binding, bind

__all__ = ["Binding", "Face", "Region", "Response", "bind"]
