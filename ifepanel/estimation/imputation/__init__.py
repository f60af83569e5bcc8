"""Forecasts of untreated outcomes: a fit gives the periods' part, an entity's past its own."""
