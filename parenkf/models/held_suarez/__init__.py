"""A dry spectral primitive-equation model with the forcing of Held and Suarez (1994).

Lengths are in Earth radii and speeds in m/s, so a unit of time is RADIUS seconds. Levels lie in the
lanes of a vector, with ln(ps/p0) in a spare lane beneath the temperatures.
"""
