"""Pedigrees, trees and users' matrices, as one kind of object."""

from pyglmm.relatedness.additive import inverse_a
from pyglmm.relatedness.relationship import Relationship

__all__ = ["Relationship", "inverse_a"]
