"""Simulated panels with a known truth."""

from ifepanel.simulate.adoption import policy
from ifepanel.simulate.application import firms
from ifepanel.simulate.general import design, panel
from ifepanel.simulate.parts import Simulation, Truth

__all__ = ["Simulation", "Truth", "design", "firms", "panel", "policy"]
