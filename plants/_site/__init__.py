"""A battery behind a meter, with a load, solar panels and tariffs."""

from plants._site.plant import Site

__all__ = ["Site"]
