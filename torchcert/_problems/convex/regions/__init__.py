"""A domain as one call sees it: on the call's device, with one row per instance."""

from .base import Face, Region, Response
from .binding import bind

__all__ = ["Face", "Region", "Response", "bind"]
